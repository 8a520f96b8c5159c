"""Names for the kinds of array and table that pass between the layers."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypeVar

Array = NDArray[Any]
Parameters = dict[str, Array]
Seed = int | np.random.Generator | np.random.SeedSequence | None


class FrameOrArray(Protocol):
    """A DataFrame or Series of pandas, Polars or Dask, or an array of NumPy, xarray or Dask."""

    @property
    def shape(self) -> Any: ...


# Rows in a list, or columns in a dict. They come back as an array or a DataFrame.
Records = Sequence[Any] | Mapping[Any, Any]
Data = FrameOrArray | Records
# For a function that returns a table of the type that it was given.
SameType = TypeVar("SameType", bound=FrameOrArray, default=Any)


def generator_and_seed(random_seed: Seed) -> tuple[np.random.Generator, int | None]:
    """A generator, and the integer that gives it again if there is one.

    With no seed one is chosen, so that a result can still say how to repeat it.
    """
    if random_seed is None:
        random_seed = int(np.random.default_rng().integers(2**63))
    is_integer = isinstance(random_seed, int | np.integer)
    return np.random.default_rng(random_seed), int(random_seed) if is_integer else None  # type: ignore[arg-type]
