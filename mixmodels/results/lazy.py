"""An xarray variable that is computed when it is read, by the protocol of xarray's backends."""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from mixmodels.arrays import Array


class _Computed(BackendArray):
    def __init__(self, compute: Callable[[], Array], shape: tuple[int, ...]) -> None:
        self.compute = compute
        self.shape = shape
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self.compute().__getitem__
        )


def computed_when_read(compute: Callable[[], Array], shape: tuple[int, ...]) -> Any:
    """Data for an xarray variable of floats. `compute` is not called until they are read."""
    return indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Computed(compute, shape)))
