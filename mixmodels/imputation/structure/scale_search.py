"""Finding columns of numbers whose scale depends on a category. `level_scales` then models them.

A level is *narrow* if its values spread far less than another level's do, or if that spread is tiny
beside an empty range between levels. A column is given a scale for each level if narrow levels hold
a fair share of its cells, and if chance, plain skewness and a cut into bands cannot explain them.
A category that merely predicts the column well has no narrow level, and is left to the mixture.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from mixmodels.arrays import Array
from mixmodels.imputation.chance import needed_evidence
from mixmodels.imputation.structure.thin import ENOUGH_VALUES
from mixmodels.tables.detection import factorize
from mixmodels.tables.kinds import Column, Measured
from mixmodels.tables.layout import Layout

_SEARCHED_ROWS = 20_000
_MOST_NUMERIC_LEVELS = 25  # a column of numbers with more values than this is no category
_MOST_TRIED = 3  # categories for each column, after a rough ranking
_LEAST_COVERED = 0.5  # of a column's cells, that must be in levels with enough values to judge
_BAND_GAP = 0.5  # bands adjoin if the range between them is within this share of their width
_SPREAD = (0.1, 0.9)  # the quantiles of a level's distinct values between which its spread lies

# Up to this narrowness the mixture copes alone, and one scale for all levels keeps the column's
# relations to other columns simple.
_NARROW = 10.0
_ROUGHLY_NARROW = _NARROW / 2  # outliers blunt the rough measure, so it need only come half way
_GAP_WEIGHT = 2.0  # an empty range counts double, since any fill inside it is plainly wrong
_FEW_CLUSTERS = 4  # so few levels that merely lie apart are clusters, which a mixture is made for
_NARROW_IN_LOGS = 2.0  # skewed amounts differ widely in spread even where their logs are alike
_NARROW_SHARE = 0.2  # of the cells, that narrow levels must hold
_CLOSE_RELATION = 0.85  # a rank correlation with another column, which is worth keeping whole
_VERY_NARROW = 300.0  # here one scale gives absurd fills, whatever the share or the relations
_FALSE_ALARM_RATE = 1e-3


class LevelSummary(NamedTuple):
    """Where a column's numbers lie, at each level that has enough of them."""

    code: Array
    n_cells: Array
    low: Array  # the ends of its spread
    high: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, numbers: Array, codes: Array) -> "LevelSummary":
        cells = pd.DataFrame({"code": codes, "number": numbers})
        counts = cells.groupby("code").size()
        counts = counts[counts >= ENOUGH_VALUES]
        # Distinct values give a spread even to a level that is mostly zeros.
        distinct = cells[cells["code"].isin(counts.index)].drop_duplicates()
        by_level = distinct.groupby("code")["number"]
        # The ends are values that occur, so that even a level of 0 and 1 has cells within them.
        return cls(
            counts.index.to_numpy(),
            counts.to_numpy(),
            by_level.quantile(_SPREAD[0], interpolation="lower").to_numpy(),
            by_level.quantile(_SPREAD[1], interpolation="higher").to_numpy(),
            by_level.min().to_numpy(),
            by_level.max().to_numpy(),
        )


def _narrowness(low: Array, high: Array, spares_clusters: bool) -> Array:
    """Divide the widest spread or empty range among all levels by each level's spread.

    If it `spares_clusters`, the empty ranges between a few levels count only when they are vast.
    """
    spreads = high - low
    order = np.argsort(low)
    gaps = low[order][1:] - np.maximum.accumulate(high[order])[:-1]
    # A constant level is a point mass and has no scale, so it is not narrow.
    divisors = np.where(spreads > 0, spreads, np.inf)
    by_spreads = spreads.max() / divisors
    by_gaps = _GAP_WEIGHT * gaps.max() / divisors
    if spares_clusters and len(low) <= _FEW_CLUSTERS and by_gaps.max() < _VERY_NARROW:
        return by_spreads
    return np.maximum(by_spreads, by_gaps)


def _are_bands(levels: LevelSummary) -> bool:
    """Say whether the levels cut one range into adjoining pieces, as bands of age do."""
    order = np.argsort(levels.least)
    gaps = levels.least[order][1:] - levels.most[order][:-1]
    widths = (levels.most - levels.least)[order]
    widths[widths == 0] = np.inf  # a band of one value, such as "none", adjoins any other
    narrower = np.minimum(widths[1:], widths[:-1])
    return bool((gaps >= 0).all() and (gaps <= _BAND_GAP * narrower).all())


def _evidence(numbers: Array, codes: Array, levels: LevelSummary, at: int) -> float:
    """Return minus the log of the chance that so many of a level's cells fall in its spread."""
    is_inside = (numbers >= levels.low[at]) & (numbers <= levels.high[at])
    n_inside = np.count_nonzero(is_inside & (codes == levels.code[at]))
    # The two cells that set the ends are inside by construction.
    return -stats.hypergeom.logpmf(
        n_inside - 2, len(numbers) - 2, is_inside.sum() - 2, levels.n_cells[at] - 2
    )


def _narrow_levels(numbers: Array, codes: Array, n_candidates: int) -> tuple[Array, Array]:
    """Return each level's narrowness, which is 1 if it could be chance, and its share of cells."""
    is_observed = ~np.isnan(numbers) & (codes >= 0)
    numbers = numbers[is_observed]
    codes = codes[is_observed]
    levels = LevelSummary.of(numbers, codes)
    is_covered = levels.n_cells.sum() >= _LEAST_COVERED * len(numbers)
    if len(levels.code) < 2 or not is_covered or _are_bands(levels):
        return np.ones(1), np.ones(1)
    narrowness = _narrowness(levels.low, levels.high, spares_clusters=True)
    is_narrow = narrowness >= _NARROW
    if numbers.min() > 0:
        in_logs = _narrowness(np.log(levels.low), np.log(levels.high), spares_clusters=False)
        is_narrow &= in_logs >= _NARROW_IN_LOGS
    # Any cell might have set the start of a spread.
    needed = needed_evidence(n_candidates * len(numbers), _FALSE_ALARM_RATE)
    for at in np.flatnonzero(is_narrow).tolist():
        is_narrow[at] = _evidence(numbers, codes, levels, at) > needed
    return np.where(is_narrow, narrowness, 1.0), levels.n_cells / len(numbers)


class Finding(NamedTuple):
    """A category that has narrow levels in some column."""

    strength: float  # the cells' mean log narrowness, by which categories are compared
    category: int
    is_very_narrow: bool


def _best_category(
    numbers: Array, categories: dict[int, Array], n_candidates: int
) -> Finding | None:
    """Choose the category that best sets the column's scale. `categories` has codes by position."""
    findings = []
    for position, codes in categories.items():
        narrowness, shares = _narrow_levels(numbers, codes, n_candidates)
        is_very_narrow = bool(narrowness.max() >= _VERY_NARROW)
        if is_very_narrow or shares[narrowness >= _NARROW].sum() >= _NARROW_SHARE:
            findings.append(Finding(float(shares @ np.log(narrowness)), position, is_very_narrow))
    return max(findings, default=None)


def _without_close_relations(findings: dict[int, Finding], numeric: pd.DataFrame) -> dict[int, int]:
    """Drop the findings that would hide a close relation between two columns of numbers.

    Suppose that price follows year closely, and that its spread also differs by product. The model
    can use the relation to year only while price has one scale, because scores within each product
    remove the differences between products. So a finding is dropped if its column has a high rank
    correlation with a column that keeps one scale, unless some level is very narrow.

    Returns the category of each column that remains, both by position.
    """
    others = numeric.drop(columns=list(findings)).rank()
    kept = {}
    for position, finding in findings.items():
        with warnings.catch_warnings(action="ignore"):  # some pairs are never observed together
            correlations = others.corrwith(numeric[position].rank())
        if finding.is_very_narrow or not (correlations.abs() >= _CLOSE_RELATION).any():
            kept[position] = finding.category
    return kept


class _RoughScreen:
    """A generous guess at narrowness, from means and standard deviations of all columns at once."""

    def __init__(self, numbers: Array) -> None:
        self.is_observed = 1.0 * ~np.isnan(numbers)
        centred = np.nan_to_num(numbers - np.nanmedian(numbers, axis=0))
        self.units = centred / np.maximum(np.abs(centred).max(0), 1e-300)
        self.squares = self.units**2

    def narrowness(self, codes: Array) -> Array:
        """Estimate, for each column, the narrowness of this category's narrowest level."""
        rows = np.flatnonzero(codes >= 0)
        shape = (codes.max() + 1, len(codes))
        members = sparse.csr_array((np.ones(len(rows)), (codes[rows], rows)), shape)
        counts = members @ self.is_observed
        means = members @ self.units / np.maximum(counts, 1)
        variances = members @ self.squares / np.maximum(counts, 1) - means**2
        sds = np.sqrt(np.maximum(variances, 1e-30))
        is_counted = counts >= ENOUGH_VALUES
        top = np.where(is_counted, means + sds, -np.inf).max(0)
        bottom = np.where(is_counted, means - sds, np.inf).min(0)
        least_sd = np.where(is_counted, sds, np.inf).min(0)
        return np.maximum(top - bottom, 0.0) / (2 * least_sd)


def find_scale_categories(
    columns: list[Column], layout: Layout, sample: pd.DataFrame
) -> dict[int, int]:
    """Map each column that needs a scale for each level to its category, both by position."""
    sample = sample.iloc[np.random.default_rng(0).permutation(len(sample))[:_SEARCHED_ROWS]]
    series = layout.series(sample)
    categories = {}
    numeric = {}
    for column in columns:
        codes, levels = factorize(series[column.position])
        if isinstance(column, Measured) and len(levels) > _MOST_NUMERIC_LEVELS:
            numbers = column.numbers(series)[:, 0]
            if np.count_nonzero(~np.isnan(numbers)) >= 2 * ENOUGH_VALUES:
                numeric[column.position] = numbers
        elif len(levels) > 1:
            categories[column.position] = codes
    if not categories or not numeric:
        return {}
    screen = _RoughScreen(np.column_stack(list(numeric.values())))
    rough = pd.DataFrame(
        [screen.narrowness(codes) for codes in categories.values()], list(categories), list(numeric)
    )
    n_candidates = len(numeric) * sum(codes.max() + 1 for codes in categories.values())
    findings = {}
    is_suspect = rough >= _ROUGHLY_NARROW
    for position in rough.columns[is_suspect.any()]:
        suspects = rough.loc[is_suspect[position], position].nlargest(_MOST_TRIED).index
        tried = {category: categories[category] for category in suspects}
        if finding := _best_category(numeric[position], tried, n_candidates):
            findings[position] = finding
    return _without_close_relations(findings, pd.DataFrame(numeric)) if findings else {}


def with_wide_scales(layout: Layout, positions: list[int], frame: pd.DataFrame) -> Layout:
    """Scale these columns by their whole range, so that no level is mistaken for outliers."""
    series = layout.series(frame)
    columns = list(layout.columns)
    for at, column in enumerate(columns):
        if column.position in positions and isinstance(column, Measured):
            numbers = column.numbers(series)
            least, most = np.nanmin(numbers), np.nanmax(numbers)
            columns[at] = replace(column, center=least, scale=most - least, logged=False)
    return replace(layout, columns=tuple(columns))
