"""A classifier's default prior: components shaped like the classes, and as alike as those are.

Left free, components follow the features' skewness rather than the classes.
"""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.families.gaussian.rows import expected_statistics, predict_rows
from mixmodels.kernels.checks import check_finite, checked_arithmetic
from mixmodels.kernels.records import Predictions
from mixmodels.mixtures.priors import NormalInverseWishartPrior
from mixmodels.tables.kinds import Cells
from mixmodels.tables.layout import Layout
from mixmodels.tables.patterns import group_rows

_PASSES, _FOLDS, _WEIGHT_COUNT = 30, 5, 0.1
_DF_FOR_EACH_COLUMN = np.array([200, 40, 12, 4, 1])


def _fit(cells: Cells, floor: Array, state: GaussianState, df: float, passes: int) -> GaussianState:
    """EM for one normal in each class. Their covariances lean on `shared_scale`, which is fitted
    too if `df` is infinite."""
    (rows, _), (n_classes, p) = group_rows(cells), state.mu.shape
    # Few labelled rows say little, and give way to the whole table's uncorrelated variances.
    doubt = np.minimum(p / np.maximum((~np.isnan(cells.values)).sum(0) - n_classes, 1), 1) ** 2
    for _ in range(passes):
        stats, pooled = expected_statistics(rows, state), state.shared_scale
        shifts, counts = stats.total / (stats.count[:, None] + 1e-9), stats.count[:, None, None]
        scatter = stats.scatter - stats.total[:, :, None] * shifts[:, None]
        if df == np.inf:
            pooled = scatter.sum(0) / max(counts.sum() - n_classes, 1)
            pooled = pooled * np.sqrt(np.outer(1 - doubt, 1 - doubt)) + np.diag(doubt + floor)
        cov = pooled + (scatter - counts * pooled) / (df + counts)
        state = state._replace(
            log_weights=np.log(stats.count + 0.5),
            mu=state.mu + shifts,
            cov=cov,
            shared_scale=pooled,
        )
    return state


def _brier(cells: Cells, state: GaussianState) -> float:
    (rows, order), (n_classes, p) = (
        group_rows(cells._replace(codes=cells.codes[:, :0])),
        state.mu.shape,
    )
    out = Predictions(
        np.zeros(len(order)), np.zeros((len(order), n_classes)), np.zeros((len(order), p))
    )
    predict_rows(rows, state, np.tile([-np.inf, np.inf], (p, 1)), out)
    return float(((out.responsibilities - (cells.codes[order] == np.arange(n_classes))) ** 2).sum())


def _within_classes(cells: Cells, n_classes: int, floor: Array) -> tuple[Array, float]:
    """The pooled covariance, and the degrees of freedom that classify held-out rows best."""
    n, p = cells.values.shape
    own, cov = np.where(np.eye(n_classes), 0.0, -1e30), np.tile(np.eye(p), (n_classes, 1, 1))
    start = GaussianState(
        np.zeros(n_classes), own, np.ones(1), np.zeros((n_classes, p)), cov, np.eye(p)
    )
    choices, scores = (p + 2.0) * _DF_FOR_EACH_COLUMN, np.zeros(len(_DF_FOR_EACH_COLUMN))
    # Folds follow the rows' values, so that their order does not matter.
    folds = np.argsort(np.lexsort((*np.nan_to_num(cells.values).T, cells.codes[:, 0]))) % _FOLDS
    for fold in range(_FOLDS * (n >= 2 * _FOLDS)):
        some = cells.take(folds != fold)
        state = _fit(some, floor, start, np.inf, _PASSES // 2)
        for at, df in enumerate(choices):
            state = _fit(some, floor, state, df, 4)
            scores[at] += _brier(cells.take(folds == fold), state)
    return _fit(cells, floor, start, np.inf, _PASSES).shared_scale, choices[scores.argmin()]


@checked_arithmetic()
def within_class_prior(
    cells: Cells, layout: Layout, n_components: int
) -> NormalInverseWishartPrior:
    p, classes, n_classes = layout.size, cells.codes[:, 0], int(layout.level_starts[1])
    if not p or (classes < 0).all():
        return NormalInverseWishartPrior(weight_count=_WEIGHT_COUNT)
    labelled = Cells.plain(cells.values, cells.codes[:, :1]).take(classes >= 0)
    pooled, df = _within_classes(labelled, n_classes, layout.floor)
    variance = pooled.diagonal() * max(n_components / n_classes, 1) ** (-2 / p)
    variance = np.maximum(variance, 10 * layout.floor) * layout.scale**2
    sds = np.sqrt(pooled.diagonal())
    correlation = (pooled + pooled.T) / 2 / np.outer(sds, sds)
    # Unless both are positive, the prior would refuse them as if the user had given them.
    check_finite(np.log(variance), np.log(np.linalg.eigvalsh(correlation)))
    return NormalInverseWishartPrior(
        df=df,
        variance=tuple(variance),
        correlation=correlation.tolist(),
        weight_count=_WEIGHT_COUNT,
    )
