"""Passes over the rows for factor components, in time and memory that are linear in the columns.

Given its factors a row's cells are independent, so its gaps simply drop out. The factors' precision
is I + the sum over observed columns of loadings loadings' / noise, which is a matrix product for
all patterns at once. Rows come as values (n, p), finite everywhere, and a mask of those `seen`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.families.factor.kernels import draw_factors, draw_within, integrate_factors
from mixmodels.kernels.normal import bounded_masses
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
from mixmodels.mixtures.intervals import NO_CONDITIONALS, Conditionals
from mixmodels.tables.patterns import missing_mask

_BATCH_VALUES = 400_000


class FactorBatch(NamedTuple):
    """Some rows' factors, under each component. Their covariance is whitener' whitener."""

    span: slice
    residuals: Array  # (K, rows, p), zero in the gaps
    scores: Array  # (K, rows) log joint densities
    means: Array  # (K, rows, q)
    whiteners: Array  # (K, patterns, q, q)
    patterns: Array  # (rows,)

    def shares(self) -> tuple[Array, Array]:
        """Responsibilities (K, rows), and log densities."""
        best = self.scores.max(0)
        weights = np.exp(self.scores - best)
        return weights / weights.sum(0), best + np.log(weights.sum(0))

    def covariances(self) -> Array:
        return (self.whiteners.swapaxes(2, 3) @ self.whiteners)[:, self.patterns]


def batches(values: Array, seen: Array, codes: Array, params: Parameters) -> Iterator[FactorBatch]:
    loadings, noise = params["loadings"], params["noise"]
    (n_components, p, q), pulls = loadings.shape, loadings / noise[..., None]
    products = np.concatenate(
        [
            *(pulls[..., i, None] * loadings[..., : i + 1] for i in range(q)),
            np.log(2 * np.pi * noise)[..., None],
        ],
        axis=2,
    )
    size = max(_BATCH_VALUES // (n_components * max(p, q * q)), 64)
    for first in range(0, len(values), size):
        own = seen[span := slice(first, first + size)]
        is_new = np.append(True, (own[1:] != own[:-1]).any(1))
        residuals, patterns = values[span] - params["mu"][:, None], is_new.cumsum() - 1
        residuals *= own
        means, scores = residuals @ pulls, (residuals**2 @ (-0.5 / noise)[..., None])[..., 0]
        whiteners = integrate_factors(own[is_new].astype(float) @ products, patterns, means, scores)
        scores += params["log_weights"][:, None]
        if codes.shape[1]:
            scores += (params["log_levels"][codes[span]] * (codes[span] >= 0)[..., None]).sum(1).T
        yield FactorBatch(span, residuals, scores, means, whiteners, patterns)


def _level_counts(codes: Array, shares: Array, n_levels: int) -> Array:
    counts, (rows, columns) = np.zeros((n_levels, len(shares))), np.nonzero(codes >= 0)
    np.add.at(counts, codes[rows, columns], shares.T[rows])
    return counts


def _new_statistics(params: Parameters, n_grams: int) -> Statistics:
    """With the factors led by a one: `total` has each column's products with them and then its
    squares, and `scatter` their own products over each column's rows, and last over all rows."""
    n_components, p, q = params["loadings"].shape
    total, grams = (
        np.zeros((n_components, p, q + 2)),
        np.zeros((n_components, n_grams, q + 1, q + 1)),
    )
    levels = np.zeros(params["log_levels"].shape)
    return Statistics(
        params["mu"].copy(), np.zeros(n_components), total, grams, levels, np.zeros(1)
    )


def expected_statistics(values: Array, seen: Array, codes: Array, params: Parameters) -> Statistics:
    """The E-step of Ghahramani and Hinton (1996), with the gaps integrated out."""
    stats = _new_statistics(params, values.shape[1] + 1)
    for batch in batches(values, seen, codes, params):
        shares, logs = batch.shares()
        led = np.concatenate([np.ones((*shares.shape, 1)), batch.means], axis=2)
        grams = led[..., None] * led[..., None, :]
        grams[..., 1:, 1:] += batch.covariances()
        grams = shares[..., None] * grams.reshape(*shares.shape, -1)
        within = np.vstack([seen[batch.span].T, np.ones(len(logs))])
        stats.scatter[:] += (within @ grams).reshape(stats.scatter.shape)
        stats.total[..., :-1] += batch.residuals.swapaxes(1, 2) @ (shares[..., None] * led)
        stats.total[..., -1] += (shares[:, None] @ batch.residuals**2)[:, 0]
        stats.count[:] += shares.sum(1)
        stats.level_counts[:] += _level_counts(codes[batch.span], shares, len(stats.level_counts))
        stats.loglik[0] += logs.sum()
    return stats


def statistics(params: Parameters, latents: Latents) -> Statistics:
    """Those of completed rows, whose columns all share one matrix in `scatter`."""
    stats, members = (
        _new_statistics(params, 1),
        latents.labels == np.arange(len(params["mu"]))[:, None],
    )
    stats.count[:], stats.loglik[0] = members.sum(1), np.nan
    for k in np.flatnonzero(stats.count):
        residuals = latents.completed[members[k]]
        residuals -= stats.center[k]
        led = np.hstack([np.ones((len(residuals), 1)), latents.extras[members[k]]])
        stats.scatter[k, 0], stats.total[k, :, :-1] = led.T @ led, (led.T @ residuals).T
        stats.total[k, :, -1] = np.einsum("ij,ij->j", residuals, residuals)
    if latents.codes.shape[1]:
        stats.level_counts[:] = _level_counts(latents.codes, members, len(stats.level_counts))
    return stats


def draw_rows(
    values: Array,
    seen: Array,
    params: Parameters,
    latents: Latents,
    rng: np.random.Generator,
    shares: Array = NO_CONDITIONALS.shares,
) -> float:
    """Labels, then factors, then the cells not seen. Returns the log likelihood."""
    loglik, components = 0.0, (params["mu"], params["loadings"], np.sqrt(params["noise"]))
    for batch in batches(values, seen, latents.codes, params):
        span, (own, logs) = batch.span, batch.shares()
        latents.labels[span] = (own.cumsum(0)[:-1] < rng.random(len(logs))).sum(0)
        latents.completed[span], loglik = values[span], loglik + logs.sum()
        some = Latents(*(each[span] for each in latents))
        draw_factors(
            batch.means, batch.whiteners, batch.patterns, seen[span], *components, some, rng
        )
        # As `flag_failed_row` does. The factors show it, since interval cells are drawn again.
        some.extras[~np.isfinite(logs)] = np.nan
        if len(shares):
            shares[span] = own.T
    return loglik


def split_cells(rows: Rows) -> tuple[Array, Array, Array, Array]:
    """The first four arguments of `draw_in_limits`. The values are a copy, which it may change."""
    n_plain = rows.values.shape[1]
    lower = rows.limits[..., 0]
    upper = rows.limits[..., 1]
    is_measured = lower == upper
    at_row, at_column = np.nonzero(~is_measured & ((lower > -np.inf) | (upper < np.inf)))
    places = np.array([at_row, rows.order[n_plain + at_column]])
    values = np.hstack([rows.values, np.where(is_measured, lower, 0.0)])
    seen = ~missing_mask(rows)
    seen[places[0], places[1]] = True
    return values.take(rows.order.argsort(), 1), seen, places, rows.limits[at_row, at_column]


def draw_in_limits(
    values: Array,
    seen: Array,
    places: Array,
    limits: Array,
    params: Parameters,
    latents: Latents,
    rng: np.random.Generator,
    out: Conditionals = NO_CONDITIONALS,
) -> None:
    """The cells at `places` (2, cells) lie within `limits` (cells, 2), and count as `seen`. Labels
    and factors are drawn given their latents, and then those given the factors."""
    rows, columns = places
    is_first = len(latents.labels) and latents.labels[0] < 0
    start = params["mu"][params["log_weights"].argmax(), columns].clip(*limits.T)
    values[rows, columns] = start if is_first else latents.completed[rows, columns]
    draw_rows(values, seen, params, latents, rng, out.shares)
    mu, loadings, sds = params["mu"], params["loadings"], np.sqrt(params["noise"])
    draw_within(rows, columns, limits, mu, loadings, sds, latents, rng)
    for k in range(len(mu) if len(out.moments) else 0):
        own = latents.labels == k
        out.moments[own, : mu.shape[1], 0] = mu[k] + latents.extras[own] @ loadings[k].T
        out.moments[own, : mu.shape[1], 1] = sds[k]


def predict(
    values: Array, seen: Array, codes: Array, params: Parameters, bounds: Array, out: Predictions
) -> None:
    loadings, bounded = params["loadings"], np.flatnonzero(np.isfinite(bounds).any(1))
    for batch in batches(values, seen, codes, params):
        span, (shares, logs) = batch.span, batch.shares()
        out.log_density[span], out.responsibilities[span] = logs, shares.T
        means = params["mu"][:, None] + batch.means @ loadings.swapaxes(1, 2)
        out.means[span] = np.einsum("kn,knp->np", shares, means)
        rows, places = np.nonzero(~seen[span][:, bounded])
        columns, mass, moment = bounded[places], np.zeros(len(rows)), np.zeros(len(rows))
        for k in range(len(means) if len(rows) else 0):
            some = np.flatnonzero(shares[k, rows] > 1e-17)
            i, j = rows[some], columns[some]
            spreads = ((batch.whiteners[k] @ loadings[k, bounded].T) ** 2).sum(1)
            sds = np.sqrt(spreads[batch.patterns[i], places[some]] + params["noise"][k, j])
            inside, mean = bounded_masses(means[k, i, j], sds, bounds[j])
            mass[some] += shares[k, i] * inside
            moment[some] += shares[k, i] * inside * mean
        out.means[span][rows, columns] = moment / mass
