"""Naming the cell that is the likely cause of a failure of the arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mixmodels.errors import NumericalError
from mixmodels.tables.kinds import Cells
from mixmodels.tables.kinds.measured import GROSS_OUTLIER
from mixmodels.tables.layout import Layout


@contextmanager
def naming_outlier(layout: Layout, cells: Cells) -> Iterator[None]:
    """Make a `NumericalError` name the most extreme of these cells, if that is a gross outlier."""
    try:
        yield
    except NumericalError as error:
        distances = np.abs(np.nan_to_num(cells.values))
        if distances.max(initial=0.0) <= GROSS_OUTLIER:
            raise
        row, dimension = np.unravel_index(distances.argmax(), distances.shape)
        column = layout.owners[dimension]
        value = column.restore(cells.values[row, dimension])
        raise NumericalError(
            f"Column {column.label!r} holds {value:.3g}, which is {distances.max():.2g} standard "
            f"deviations from the column's usual values. {error}"
        ) from None
