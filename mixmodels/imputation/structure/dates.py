"""A column of dates or times as a few waves, which the model takes as columns of its own."""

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
_MOST_BENDS, _MOST_WAVES, _FEWEST_ROWS = 12, 14, 12
_FALSE_ALARM_RATE = 0.02  # a needless wave costs little


def days_of(column: pd.Series) -> Array:
    """As numbers, with NaN for what is no date. A zone's own clock is kept, since people's days
    follow it. Text must be in ISO form, as 03/04/2021 has two readings."""
    column = decoded(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.append(days_of(pd.Series(column.cat.categories)), np.nan)[column.cat.codes]
    kind = pd.api.types.infer_dtype(column.dropna().iloc[:100].astype(object))
    with suppress(ValueError, TypeError, OverflowError):
        if kind in ("timedelta", "time"):
            spans = column.astype(object).map(str, na_action="ignore") if kind == "time" else column
            return (pd.to_timedelta(spans, errors="coerce") / pd.Timedelta(days=1)).to_numpy(
                float, na_value=np.nan
            )
        if kind == "period":
            column = pd.Series(pd.PeriodIndex(column).to_timestamp())
        if column.dtype.kind != "M":
            cells = column.astype(object)
            cells = cells.str.strip() if kind == "string" else cells
            column = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        times = pd.DatetimeIndex(column).tz_localize(None).as_unit("us")
        return np.where(times.isna(), np.nan, times.asi8 / 86_400e6)
    return np.full(len(column), np.nan)


class Wave(NamedTuple):
    name: str
    period: float  # in days, and infinite for a straight line
    phase: float


def _at(waves: list[Wave], days: Array) -> Array:
    """(n, waves). `days` count from the table's first."""
    found = [
        days if np.isinf(period) else np.cos(2 * np.pi * days / period + phase)
        for _, period, phase in waves
    ]
    return np.reshape(found, (len(waves), len(days))).T


def _possible_waves(days: Array) -> list[Wave]:
    span, waves = days.max(), [Wave("a trend", np.inf, 0.0)]
    for name, (period, harmonics) in _CYCLES.items():
        for order in range(1, harmonics + 1) if span >= 0.9 * period else ():
            waves += [Wave(f"a {name} cycle", period / order, phase) for phase in (0, np.pi / 2)]
    return waves + [Wave("a trend", 2 * span / order, 0.0) for order in range(1, _MOST_BENDS + 1)]


def _clear_waves(waves: Array, targets: Array, known: Array, n_dates: int) -> list[int]:
    """Forward selection, by what a wave explains of all the `targets` (n, q) together."""
    chosen: list[int] = []
    waves = waves - waves.mean(0)
    sizes, counts = (waves**2).sum(0), known.sum(0)
    # Sampling can make a cycle constant, or a copy of another.
    is_open = sizes > 1e-6 * len(waves)
    evidence = needed_evidence(is_open.sum() * targets.shape[1] * n_dates, _FALSE_ALARM_RATE)
    needed = chdtri(1, np.exp(-evidence))  # as a chi-square
    misses = (targets - (targets * known).sum(0) / counts) * known
    while len(chosen) < min(_MOST_WAVES, len(waves) // 8):
        is_open &= (waves**2).sum(0) > 0.003 * sizes
        gains = (waves.T @ misses) ** 2 / ((waves**2).T @ known + 1e-12)
        scores = gains * counts / ((misses**2).sum(0) + 1e-9)
        totals = np.where(scores > needed, scores, 0).sum(1) * is_open
        if not totals.any():
            break
        chosen.append(int(np.argmax(totals >= 0.9 * totals.max())))  # the simplest of the best
        own = waves[:, chosen[-1]].copy()
        waves -= np.outer(own, own @ waves / (own @ own))
        misses -= np.outer(own, own @ misses / (own**2 @ known + 1e-12)) * known
    return chosen


class Calendar(NamedTuple):
    label: Hashable
    position: int
    first: float
    span: float
    waves: list[Wave]

    @classmethod
    def of(cls, column: pd.Series, position: int, targets: Array, n_dates: int) -> Self | None:
        """With the waves that some of the `targets` (n, q) follow, or None if there are none.

        `n_dates` is the number of columns that are searched in this way.
        """
        days = days_of(column)
        days, targets = days[is_dated := ~np.isnan(days)], targets[is_dated]
        known = ~np.isnan(targets)
        is_used = known.sum(0) >= _FEWEST_ROWS
        if not is_used.any() or not np.ptp(days):
            return None
        first, waves = days.min(), _possible_waves(days - days.min())
        chosen = _clear_waves(
            _at(waves, days - first), np.nan_to_num(targets[:, is_used]), known[:, is_used], n_dates
        )
        found = [waves[at] for at in sorted(chosen)]
        return cls(column.name, position, first, np.ptp(days), found) if found else None

    @property
    def description(self) -> str:
        return "dates, with " + " and ".join(dict.fromkeys(wave.name for wave in self.waves))

    def encode(self, column: pd.Series) -> Array:
        """Cells (n, waves, 2). Outside the fitted span, cycles go on and the trend stays level."""
        days = days_of(column) - self.first
        is_trend = [wave.name == "a trend" for wave in self.waves]
        values = np.where(is_trend, _at(self.waves, days.clip(0, self.span)), _at(self.waves, days))
        return np.where(np.isnan(values)[..., None], [-np.inf, np.inf], values.round(9)[..., None])


def wave_scale(cells: Array) -> Support:
    """A wave's cells (n, 2) as plain numbers, however often they tie."""
    values = cells[is_known(cells), 0]
    column = Measured.of(values, False, position=-1, label=None)
    support = find_support(column, cells[:, 0], cells[:, 1], Rules(), NO_GUESSED_LIMITS)
    return replace(support, step=0.0, is_heavy=np.zeros_like(support.is_heavy))
