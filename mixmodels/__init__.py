"""Mixture models for incomplete data.

Names load on first use, so that importing the package costs nothing and PyMC is imported only
for a PyMC model.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("DataError", "DataWarning", "FitWarning"),
    "fitting": ("fit_em", "sample"),
    "imputation": ("impute", "impute_multiple"),
    "inference.specification": ("specify",),
    "mixtures.priors": (
        "HierarchicalPrior",
        "NormalInverseWishartPrior",
        "SkewNormalPrior",
        "StickBreakingPrior",
    ),
    "models.factories": (
        "class_conditional",
        "cluster_weighted",
        "gaussian_mixture",
        "skew_normal_mixture",
    ),
    "models.steps": ("gibbs_steps",),
    "results.divergence": ("kl_divergence",),
    "results.estimate": ("Estimate",),
    "results.imputations": ("Imputations",),
    "results.labels": ("relabel",),
    "results.mpsrf": ("mpsrf",),
    "results.posterior": ("Posterior",),
    "results.storage": ("load",),
    "selection": ("bootstrap_test", "select"),
    "tables.amputation": ("ampute",),
    "tables.files": ("read_table",),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
_SUBMODULES = ("datasets", "plots", "sklearn")

__all__ = sorted([*_MODULE_OF, "datasets", "plots"])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES})
