"""Where a failure of the arithmetic becomes an error. `failures` is the kernels' side of this."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import NumericalError

_MESSAGE = (
    "The arithmetic broke down: a number overflowed, or a covariance matrix could not be "
    "factorised. The likely cause is a value many orders of magnitude from the rest of its column, "
    "a column that repeats others, or columns or a prior on very different scales. Mark such a "
    "value as missing, or else rescale the column, take its logarithm or drop it."
)


def check_finite(*results: Array | float) -> None:
    """Raise a `NumericalError` if any of a kernel's results holds NaN or an infinity."""
    for result in results:
        if not np.isfinite(result).all():
            raise NumericalError(_MESSAGE)


@contextmanager
def checked_arithmetic() -> Iterator[None]:
    """A context, or a decorator, for NumPy code whose results go to `check_finite`.

    A failure in LAPACK becomes the same error. NumPy's warnings of overflow are silenced, in this
    thread, since they would only precede that error or concern a step that is thrown away.
    """
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise NumericalError(_MESSAGE) from error
