"""Pictures of tables and fits, drawn with matplotlib. Each returns its Axes or Figure."""

from mixmodels.plots.boundary import decision_boundary
from mixmodels.plots.cells import cell
from mixmodels.plots.checks import evaluation, sensitivity
from mixmodels.plots.classes import profiles
from mixmodels.plots.draws import forest, loo_pit, trace
from mixmodels.plots.joint import density, pairs
from mixmodels.plots.marginals import imputed
from mixmodels.plots.patterns import missing_pattern
from mixmodels.plots.scores import criterion, history

__all__ = [
    "cell",
    "criterion",
    "decision_boundary",
    "density",
    "evaluation",
    "forest",
    "history",
    "imputed",
    "loo_pit",
    "missing_pattern",
    "pairs",
    "profiles",
    "sensitivity",
    "trace",
]
