"""Turning a column of dates or times into a few waves, which the model takes as columns.

The candidates are a straight line, harmonics of the day, the week and the year, and slow cosines
that bend the trend. Forward selection keeps those that clearly explain some other column.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri

from mixmodels.arrays import Array
from mixmodels.imputation.chance import needed_evidence
from mixmodels.imputation.supports import NO_GUESSED_LIMITS, find_support
from mixmodels.tables.detection import decoded
from mixmodels.tables.kinds import Measured, Rules, is_known
from mixmodels.tables.kinds.support import Support

_CYCLES = {"daily": (1.0, 4), "weekly": (7.0, 3), "yearly": (365.2425, 4)}  # days, and harmonics
_TREND = "a trend"  # the name of every wave that is not part of a cycle
_MICROSECONDS_IN_A_DAY = 86_400e6
_TYPED_CELLS = 100  # the first cells, from which a column's type is inferred

# More waves follow the dates more closely, but each is one more column for the model to fit.
_MOST_BENDS = 12
_MOST_WAVES = 14
_ROWS_PER_WAVE = 8
_FEWEST_ROWS = 12  # in which a column is observed with a date, for it to be searched
_LEAST_OF_CYCLE = 0.9  # the share of a period that dates must span to tell a cycle from a trend
_FALSE_ALARM_RATE = 0.02  # a needless wave costs little
_LEAST_VARIANCE = 1e-6  # a wave with less is constant at the sampled times
_LEAST_NEW_SHARE = 0.003  # of its variance. A wave with less left is a copy of the chosen ones.
_NEARLY_BEST = 0.9  # of the best score, at which a simpler wave is preferred


def days_of(column: pd.Series) -> Array:
    """Convert dates or times to numbers of days, with NaN for a cell that is neither.

    A time zone's local clock is kept, since people's days follow it. Text must be in ISO form,
    because 03/04/2021 has two readings.
    """
    column = decoded(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.append(days_of(pd.Series(column.cat.categories)), np.nan)[column.cat.codes]
    kind = pd.api.types.infer_dtype(column.dropna().iloc[:_TYPED_CELLS].astype(object))
    with suppress(ValueError, TypeError, OverflowError):
        if kind in ("timedelta", "time"):
            spans = column.astype(object).map(str, na_action="ignore") if kind == "time" else column
            days = pd.to_timedelta(spans, errors="coerce") / pd.Timedelta(days=1)
            return days.to_numpy(float, na_value=np.nan)
        if kind == "period":
            column = pd.Series(pd.PeriodIndex(column).to_timestamp())
        if column.dtype.kind != "M":
            cells = column.astype(object)
            cells = cells.str.strip() if kind == "string" else cells
            column = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        times = pd.DatetimeIndex(column).tz_localize(None).as_unit("us")
        return np.where(times.isna(), np.nan, times.asi8 / _MICROSECONDS_IN_A_DAY)
    return np.full(len(column), np.nan)


class Wave(NamedTuple):
    name: str
    period: float  # in days, and infinite for a straight line
    phase: float


def _wave_values(waves: list[Wave], days: Array) -> Array:
    """Evaluate the waves (n, waves) at `days`, which count from the table's first date."""
    values = [
        days if np.isinf(period) else np.cos(2 * np.pi * days / period + phase)
        for _, period, phase in waves
    ]
    return np.reshape(values, (len(waves), len(days))).T


def _possible_waves(days: Array) -> list[Wave]:
    """List the candidates, the simplest first."""
    span = days.max()
    waves = [Wave(_TREND, np.inf, 0.0)]
    for name, (period, harmonics) in _CYCLES.items():
        if span < _LEAST_OF_CYCLE * period:
            continue
        for order in range(1, harmonics + 1):
            waves += [Wave(f"a {name} cycle", period / order, phase) for phase in (0, np.pi / 2)]
    return waves + [Wave(_TREND, 2 * span / order, 0.0) for order in range(1, _MOST_BENDS + 1)]


def _clear_waves(waves: Array, targets: Array, known: Array, n_dates: int) -> list[int]:
    """Select waves one at a time, by how much they explain of all the `targets` (n, q)."""
    chosen: list[int] = []
    waves = waves - waves.mean(0)
    sizes = (waves**2).sum(0)
    counts = known.sum(0)
    is_candidate = sizes > _LEAST_VARIANCE * len(waves)
    evidence = needed_evidence(is_candidate.sum() * targets.shape[1] * n_dates, _FALSE_ALARM_RATE)
    needed = chdtri(1, np.exp(-evidence))  # as a chi-square
    residuals = (targets - (targets * known).sum(0) / counts) * known
    while len(chosen) < min(_MOST_WAVES, len(waves) // _ROWS_PER_WAVE):
        is_candidate &= (waves**2).sum(0) > _LEAST_NEW_SHARE * sizes
        gains = (waves.T @ residuals) ** 2 / ((waves**2).T @ known + 1e-12)
        scores = gains * counts / ((residuals**2).sum(0) + 1e-9)
        totals = np.where(scores > needed, scores, 0).sum(1) * is_candidate
        if not totals.any():
            break
        chosen.append(int(np.argmax(totals >= _NEARLY_BEST * totals.max())))
        # Regress the chosen wave out of the other waves, and out of the targets.
        wave = waves[:, chosen[-1]].copy()
        waves -= np.outer(wave, wave @ waves / (wave @ wave))
        residuals -= np.outer(wave, wave @ residuals / (wave**2 @ known + 1e-12)) * known
    return chosen


class Calendar(NamedTuple):
    """A column of dates, and the waves that stand for it."""

    label: Hashable
    position: int
    first: float
    span: float
    waves: list[Wave]

    @classmethod
    def of(cls, column: pd.Series, position: int, targets: Array, n_dates: int) -> Self | None:
        """Find the waves that some of the `targets` (n, q) follow, or return None if none do.

        `n_dates` is the number of columns that are searched in this way.
        """
        days = days_of(column)
        is_dated = ~np.isnan(days)
        days = days[is_dated]
        targets = targets[is_dated]
        known = ~np.isnan(targets)
        is_used = known.sum(0) >= _FEWEST_ROWS
        if not is_used.any() or not np.ptp(days):
            return None
        first = days.min()
        waves = _possible_waves(days - first)
        values = _wave_values(waves, days - first)
        targets = np.nan_to_num(targets[:, is_used])
        chosen = _clear_waves(values, targets, known[:, is_used], n_dates)
        if not chosen:
            return None
        return cls(column.name, position, first, np.ptp(days), [waves[at] for at in sorted(chosen)])

    @property
    def description(self) -> str:
        return "dates, with " + " and ".join(dict.fromkeys(wave.name for wave in self.waves))

    def encode(self, column: pd.Series) -> Array:
        """Make cells (n, waves, 2). Past the fitted span, cycles go on and trends stay level."""
        days = days_of(column) - self.first
        is_trend = [wave.name == _TREND for wave in self.waves]
        within_span = _wave_values(self.waves, days.clip(0, self.span))
        values = np.where(is_trend, within_span, _wave_values(self.waves, days))
        return np.where(np.isnan(values)[..., None], [-np.inf, np.inf], values.round(9)[..., None])


def wave_scale(cells: Array) -> Support:
    """Treat a wave's cells (n, 2) as continuous numbers, however often they tie."""
    values = cells[is_known(cells), 0]
    column = Measured.of(values, False, position=-1, label=None)
    support = find_support(column, cells[:, 0], cells[:, 1], Rules(), NO_GUESSED_LIMITS)
    return replace(support, step=0.0, is_heavy=np.zeros_like(support.is_heavy))
