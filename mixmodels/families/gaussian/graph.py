"""Normal components in PyMC. The shared priors on `mu` and `cov` are all that they need."""

from typing import Any


def rows(family: Any, model: Any) -> Any:
    return lambda labels, new: (model["mu"][labels], model["cov"], 1.0)
