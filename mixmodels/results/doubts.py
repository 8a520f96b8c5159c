"""Reasons to doubt a choice of the number of components, which its criterion does not show."""

import numpy as np

from mixmodels.inference.dataset import Dataset
from mixmodels.results.fitted import Fitted

# A column piles up at its least or greatest value if that has this share of its cells, this many
# of them, and this many times as many as any of the few values next to it.
_PILE_SHARE = 0.04
_FEWEST_IN_PILE = 8
_PILE_RATIO = 2.5
_NEIGHBOURS = 3
_FEWEST_VALUES = 6  # a column with fewer distinct values is a rating, whose end may be its mode


def _is_pile(counts: np.ndarray) -> bool:
    """Whether the first of the `counts` of a column's distinct values is a pile."""
    least = max(_PILE_SHARE * counts.sum(), _FEWEST_IN_PILE)
    return bool(counts[0] >= max(least, _PILE_RATIO * counts[1 : 1 + _NEIGHBOURS].max()))


def piled_up_caveat(dataset: Dataset) -> str | None:
    """A warning if measured values pile up at a floor or a ceiling."""
    layout = dataset.layout
    series = layout.series(dataset.sample)
    limits = {}
    for column in layout.numeric:
        numbers = column.numbers(series)[:, 0]
        values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
        if len(values) >= _FEWEST_VALUES:
            lower = float(values[0]) if _is_pile(counts) else None
            upper = float(values[-1]) if _is_pile(counts[::-1]) else None
            if (lower, upper) != (None, None):
                limits[column.label] = lower, upper
    if not limits:
        return None
    return (
        f"The values of {list(limits)} pile up at a floor or a ceiling. A mixture spends extra "
        "components on such piles, so the number chosen may be too high. If the scale cuts the "
        f"values off there, pass censored={limits}."
    )


def doubts_of_winner(fitted: Fitted) -> list[str]:
    """Warnings about the fit that a criterion chose."""
    optimum = fitted.optimum
    assert optimum
    doubts = [fitted.mixture.law.separation([optimum.params], use_prior=False)]
    if not optimum.converged:
        doubts.append(
            "The best fit did not converge, so its criterion is not final. Continue it with "
            "mm.fit_em(model, init=selection.best), or leave out so many components."
        )
    if optimum.n_reached == 1:
        doubts.append(
            "Only one start reached the best fit's optimum, so a better one may exist. Raise "
            "n_init=, and see whether the same log likelihood is found again."
        )
    return [doubt for doubt in doubts if doubt]
