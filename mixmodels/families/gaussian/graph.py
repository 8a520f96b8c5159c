"""Normal components in PyMC. The shared priors on `mu` and `cov` are all that they need."""

from typing import Any


def rows(family: Any, model: Any) -> Any:
    """Return the function that gives the rows' normal distributions, given their labels."""

    def normals(labels: Any, new: bool) -> tuple[Any, Any, float]:
        return model["mu"][labels], model["cov"], 1.0

    return normals
