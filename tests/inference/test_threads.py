"""The limit on BLAS's threads needs a threadpoolctl that finds the library."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement


def test_no_threadpoolctl_that_misses_the_blas_of_current_wheels_is_allowed():
    """Before 3.5 it does not know `libscipy_openblas`, and then limits nothing, in silence."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    requirements = map(Requirement, project["dependencies"])
    allowed = {requirement.name: requirement.specifier for requirement in requirements}
    assert list(allowed["threadpoolctl"].filter(["3.1.0", "3.4.0", "3.5.0"])) == ["3.5.0"]
