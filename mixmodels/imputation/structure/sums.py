"""Linear identities that all complete rows obey, up to their rounding: shares, totals, units."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.regressions import regress
from mixmodels.imputation.scales import Scale
from mixmodels.imputation.structure.projection import Grid
from mixmodels.imputation.supports import grid_of
from mixmodels.tables.kinds import is_known
from mixmodels.tables.kinds.support import Support

_SEARCHED_ROWS, _MOST_TERMS, _SPARE_ROWS = 2000, 80, 8
_TIGHT, _NEEDED = 0.25, 12.0  # a column's unexplained share of variance, and a term's t squared
# The misses' sd over the second largest term's, for plain sums, round slopes and any slopes.
_PLAIN, _ROUND, _ANY = 0.35, 0.1, 0.02
_MOST_NOISE = 1e-3  # likewise
_BROKEN = 4.0  # slacks. A miss so large outweighs a ceiling that the values only suggest.
_MOST_COLUMNS = 1000  # the search costs their cube


class Sum(NamedTuple):
    columns: Array
    slopes: Array
    total: float
    slack: float  # the sd of the misses that rounding leaves

    def describe(self, labels: Sequence[Hashable]) -> str:
        def side(sign: float, constant: float) -> str:
            terms = [
                (f"{abs(slope):.6g} " if abs(slope) != 1 else "") + str(labels[j])
                for j, slope in zip(self.columns, self.slopes, strict=True)
                if slope * sign > 0
            ]
            return " + ".join(terms + [f"{constant:.10g}"] * (constant > 0)) or "0"

        return f"{side(1, -self.total)} = {side(-1, self.total)}"

    def solve(self, cells: Array, grid: Grid) -> bool:
        """Set each gap that is its row's only one among the terms. Says whether any was."""
        gaps = ~is_known(cells[:, self.columns])
        rows = np.flatnonzero(gaps.sum(1) == 1)
        rest = (
            self.total
            - np.where(gaps[rows], 0, cells[rows[:, None], self.columns, 0]) @ self.slopes
        )
        for j, slope, own in zip(self.columns, self.slopes, gaps[rows].T, strict=True):
            near, far = (
                each.snap(0, rest[own] / slope, each.limits(cells[rows[own], j, None])[:, 0])
                for each in (grid.take(np.array([j])), grid.take(np.array([j])).opened())
            )
            is_broken = np.abs((near - far) * slope) > _BROKEN * self.slack
            cells[rows[own], j] = np.where(is_broken, far, near)[:, None]
        return bool(len(rows))

    def is_broken(self, values: Array) -> Array:
        terms = values[:, self.columns] * self.slopes
        return np.abs(terms.sum(1) - self.total) > _BROKEN * self.slack + 1e-9 * np.abs(terms).max(
            1
        )


def rounding_of(scale: Scale) -> float:
    """The step to which a column may have been rounded. Flags and ratings are exact."""
    if not isinstance(scale, Support) or (all(scale.closed) and len(scale.values) <= 11):
        return 0.0
    return scale.step or grid_of(scale.values, False)[0] or 2e-7 * np.abs(scale.values).max()


def _fit(rows: Array) -> tuple[Array, float, Array]:
    """The first column on the others: slopes, the misses' variance, and what each term saves."""
    rows = rows - rows.mean(0)
    gram = rows.T @ rows
    inverse = np.linalg.inv(gram[1:, 1:] + 1e-12 * len(rows) * np.eye(len(gram) - 1))
    slopes = inverse @ gram[0, 1:]
    slopes += inverse @ (rows[:, 1:].T @ (rows[:, 0] - rows[:, 1:] @ slopes))
    variance = ((rows[:, 0] - rows[:, 1:] @ slopes) ** 2).sum() / (len(rows) - len(gram))
    return slopes, variance, slopes**2 / np.abs(inverse.diagonal())


def _terms(standard: Array, known: Array, ranked: Array, rounding: Array) -> Array | None:
    """The fewest of the `ranked` columns that give the first."""
    complete = np.logical_and.accumulate(known[:, ranked], axis=1)
    count = int((complete.sum(0) > np.arange(len(ranked)) + _SPARE_ROWS).sum())
    if count < 2:
        return None
    columns, rows = ranked[:count], np.flatnonzero(complete[:, count - 1])
    while len(columns) > 1:
        slopes, variance, savings = _fit(standard[rows[: 10 * count + 100, None], columns])
        slopes = np.append(1.0, -slopes)
        if variance > 4 * slopes**2 @ rounding[columns] ** 2 / 12 + 1e-9:
            return None
        if savings.min() > max(_NEEDED * variance, 1e-10 * len(rows)):
            return columns
        columns = np.delete(columns, 1 + savings.argmin())
        rows = np.flatnonzero(known[:, columns].all(1))
    return None


def _roundings(slopes: Array, sizes: Array) -> Iterator[tuple[Array, float]]:
    """Slopes that people may have used, the simplest first, and how clear each must be."""
    for most in (1, 12, 1000):
        for unit in slopes[np.argsort(-sizes, kind="stable")[:3]]:
            found = np.array(
                [float(Fraction(each).limit_denominator(most)) for each in slopes / unit]
            )
            is_plain = np.isin(found, (-1, 0, 1)).all() and np.count_nonzero(found) > 2
            yield found * unit, _PLAIN if is_plain else _ROUND if most < 100 else _ANY
    yield slopes, _ANY


def _verified(values: Array, columns: Array, steps: Array) -> Sum | None:
    """The identity among these columns of `values`, if their complete rows show one."""
    rows, steps = values[:, columns], steps[columns]
    rows = rows[~np.isnan(rows).any(1)]
    some, sds = rows[:_SEARCHED_ROWS], rows.std(0)
    # A few rows that differ from the rest would fit any slopes.
    is_varied = ((some != np.median(some, axis=0)).sum(0) >= 3).all()
    if not is_varied or len(np.unique(some, axis=0)) < len(columns) + 5:
        return None
    fitted = np.append(1.0, -_fit(rows / sds)[0]) / sds
    for slopes, clearest in _roundings(fitted, np.abs(fitted) * sds):
        if np.count_nonzero(slopes) < 2:
            continue
        least = (some @ fitted).std() / (unit := slopes[np.argmax(np.abs(slopes) * sds)])
        slopes = slopes / unit
        sums = rows @ slopes
        second_largest_sd = np.sort(np.abs(slopes) * sds)[-2]
        # Arithmetic leaves noise in the last digits. Beside a huge offset those digits may be all
        # that varies, and any columns would then pass for an identity.
        noise = min(1e-12 * np.abs(rows).max(0) @ np.abs(slopes), _MOST_NOISE * second_largest_sd)
        mean, sd = sums.mean(), sums.std()
        allowed = (
            1.3 * np.sqrt(slopes**2 @ steps**2 / 12),
            clearest * second_largest_sd,
        )
        if sd > min(*allowed, 1.1 * abs(least) * np.sqrt(1 + 3 * len(columns) / len(some))) + noise:
            continue
        for digits in range(-6, 17):
            if (
                abs((total := round(mean, digits)) - mean)
                <= sd * max(4 / len(sums) ** 0.5, 0.25) + noise
            ):
                break
        if np.abs(sums - total).max() <= np.abs(slopes) @ steps / 2 + noise:
            order = [at for at in np.argsort(columns) if slopes[at]]
            return Sum(columns[order], slopes[order], float(total) + 0.0, sd)
    return None


def find_sums(scales: Mapping[int, Scale], cells: Array, rng: np.random.Generator) -> list[Sum]:
    """Independent ones among the columns in `scales`, the most exact first."""
    if not 2 <= len(scales) <= _MOST_COLUMNS or len(cells) <= _SPARE_ROWS + 1:
        return []
    places, steps = (
        np.array(list(scales)),
        np.array([rounding_of(each) for each in scales.values()]),
    )
    some = cells[rng.permutation(len(cells))[:_SEARCHED_ROWS]][:, places]
    known = is_known(some)
    counts, numbers = np.maximum(known.sum(0), 1), np.where(known, some[..., 0], 0.0)
    standard = (numbers - numbers.sum(0) / counts) * known
    standard /= (sds := np.sqrt((standard**2).sum(0) / counts) + 1e-100)
    ridge = 0.01 + (len(places) / len(some)) ** 2
    filled = np.where(
        known, standard, np.hstack(regress(list(standard.T[..., None]), known, ridge))
    )
    precision = np.linalg.inv(filled.T @ filled / len(filled) + 0.01 * np.eye(len(places)))
    is_open, found, values = counts > _SPARE_ROWS + 1, [], None
    for j in np.argsort(-precision.diagonal(), kind="stable"):
        if not is_open[j] or precision[j, j] * _TIGHT < 1:
            continue
        ranked = np.argsort(-np.abs(precision[j]) / np.sqrt(precision.diagonal()), kind="stable")
        terms = _terms(standard, known, ranked[is_open[ranked]][:_MOST_TERMS], steps / sds)
        if terms is not None:
            if values is None:
                values = np.where(is_known(cells), cells[..., 0], np.nan)[:, places]
            if own := _verified(values, terms, steps):
                found.append(own._replace(columns=places[own.columns]))
                is_open[j if j in own.columns else own.columns[0]] = False
    return sorted(found, key=lambda each: each.slack)
