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

# The values in a batch's largest array. Larger batches need fewer calls and more memory.
_BATCH_VALUES = 400_000
_LEAST_BATCH_ROWS = 64  # so that a very wide table is not taken one row at a time
# A component with less responsibility than this is below the rounding error of a bounded mean.
_NEGLIGIBLE_SHARE = 1e-17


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
        """The covariances (K, rows, q, q) of the factors."""
        return (self.whiteners.swapaxes(2, 3) @ self.whiteners)[:, self.patterns]


def batches(values: Array, seen: Array, codes: Array, params: Parameters) -> Iterator[FactorBatch]:
    """Yield the factors' conditional distributions, for one batch of rows after another."""
    loadings = params["loadings"]
    noise = params["noise"]
    n_components, p, q = loadings.shape
    weighted_loadings = loadings / noise[..., None]
    # What an observed column adds to the lower triangle of the factors' precision, and last to the
    # log normalising constant.
    triangle = [weighted_loadings[..., i, None] * loadings[..., : i + 1] for i in range(q)]
    products = np.concatenate([*triangle, np.log(2 * np.pi * noise)[..., None]], axis=2)
    size = max(_BATCH_VALUES // (n_components * max(p, q * q)), _LEAST_BATCH_ROWS)
    for first in range(0, len(values), size):
        span = slice(first, first + size)
        observed = seen[span]
        starts_pattern = np.append(True, (observed[1:] != observed[:-1]).any(1))
        patterns = starts_pattern.cumsum() - 1
        residuals = values[span] - params["mu"][:, None]
        residuals *= observed
        means = residuals @ weighted_loadings
        scores = (residuals**2 @ (-0.5 / noise)[..., None])[..., 0]
        pattern_sums = observed[starts_pattern].astype(float) @ products
        # This call also completes `means` and `scores`, in place.
        whiteners = integrate_factors(pattern_sums, patterns, means, scores)
        scores += params["log_weights"][:, None]
        if codes.shape[1]:
            scores += (params["log_levels"][codes[span]] * (codes[span] >= 0)[..., None]).sum(1).T
        yield FactorBatch(span, residuals, scores, means, whiteners, patterns)


def _level_counts(codes: Array, shares: Array, n_levels: int) -> Array:
    counts = np.zeros((n_levels, len(shares)))
    rows, columns = np.nonzero(codes >= 0)
    np.add.at(counts, codes[rows, columns], shares.T[rows])
    return counts


def _new_statistics(params: Parameters, n_grams: int) -> Statistics:
    """Empty statistics for the regressions of the columns on an intercept and the factors.

    `total` has each column's products with those regressors, and then its sum of squares. `scatter`
    has the regressors' Gram matrices: over each column's observed rows, and last over all rows.
    """
    n_components, p, q = params["loadings"].shape
    total = np.zeros((n_components, p, q + 2))
    grams = np.zeros((n_components, n_grams, q + 1, q + 1))
    levels = np.zeros(params["log_levels"].shape)
    return Statistics(
        params["mu"].copy(), np.zeros(n_components), total, grams, levels, np.zeros(1)
    )


def expected_statistics(rows: Rows, params: Parameters) -> Statistics:
    """The E-step of Ghahramani and Hinton (1996), with the gaps integrated out."""
    seen = ~missing_mask(rows)
    codes = rows.codes
    stats = _new_statistics(params, seen.shape[1] + 1)
    for batch in batches(rows.values, seen, codes, params):
        shares, logs = batch.shares()
        if rows.weights.size:
            shares *= rows.weights[batch.span, 0]
            logs *= rows.weights[batch.span, 0]
        design = np.concatenate([np.ones((*shares.shape, 1)), batch.means], axis=2)
        grams = design[..., None] * design[..., None, :]
        grams[..., 1:, 1:] += batch.covariances()
        grams = shares[..., None] * grams.reshape(*shares.shape, -1)
        within = np.vstack([seen[batch.span].T, np.ones(len(logs))])
        stats.scatter[:] += (within @ grams).reshape(stats.scatter.shape)
        stats.total[..., :-1] += batch.residuals.swapaxes(1, 2) @ (shares[..., None] * design)
        stats.total[..., -1] += (shares[:, None] @ batch.residuals**2)[:, 0]
        stats.count[:] += shares.sum(1)
        stats.level_counts[:] += _level_counts(codes[batch.span], shares, len(stats.level_counts))
        stats.loglik[0] += logs.sum()
    return stats


def statistics(params: Parameters, latents: Latents) -> Statistics:
    """The statistics of completed rows, whose columns all share one matrix in `scatter`."""
    stats = _new_statistics(params, 1)
    members = latents.labels == np.arange(len(params["mu"]))[:, None]
    stats.count[:] = members.sum(1)
    stats.loglik[0] = np.nan
    for k in np.flatnonzero(stats.count):
        residuals = latents.completed[members[k]]
        residuals -= stats.center[k]
        design = np.hstack([np.ones((len(residuals), 1)), latents.extras[members[k]]])
        stats.scatter[k, 0] = design.T @ design
        stats.total[k, :, :-1] = (design.T @ residuals).T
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
    """Draw labels, then factors, then the cells not seen, and return the log likelihood."""
    loglik = 0.0
    components = params["mu"], params["loadings"], np.sqrt(params["noise"])
    for batch in batches(values, seen, latents.codes, params):
        span = batch.span
        responsibilities, logs = batch.shares()
        loglik += logs.sum()
        latents.labels[span] = (responsibilities.cumsum(0)[:-1] < rng.random(len(logs))).sum(0)
        latents.completed[span] = values[span]
        in_batch = Latents(*(array[span] for array in latents))
        draw_factors(
            batch.means, batch.whiteners, batch.patterns, seen[span], *components, in_batch, rng
        )
        # Mark a failed row with NaN, as `flag_failed_row` does. The mark goes on its factors,
        # since its interval cells are drawn again.
        in_batch.extras[~np.isfinite(logs)] = np.nan
        if len(shares):
            shares[span] = responsibilities.T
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
    """Draw labels and factors given the interval cells, and then those cells given the factors.

    The cells at `places` (2, cells) lie within `limits` (cells, 2), and count as `seen`.
    """
    rows, columns = places
    is_first = len(latents.labels) and latents.labels[0] < 0
    if is_first:
        heaviest = params["log_weights"].argmax()
        values[rows, columns] = params["mu"][heaviest, columns].clip(*limits.T)
    else:
        values[rows, columns] = latents.completed[rows, columns]
    draw_rows(values, seen, params, latents, rng, out.shares)
    mu = params["mu"]
    loadings = params["loadings"]
    sds = np.sqrt(params["noise"])
    draw_within(rows, columns, limits, mu, loadings, sds, latents, rng)
    if not len(out.moments):
        return
    n_components, p = mu.shape
    for k in range(n_components):
        members = latents.labels == k
        out.moments[members, :p, 0] = mu[k] + latents.extras[members] @ loadings[k].T
        out.moments[members, :p, 1] = sds[k]


def predict(
    values: Array, seen: Array, codes: Array, params: Parameters, bounds: Array, out: Predictions
) -> None:
    """Write log densities, responsibilities and conditional means within `bounds` to `out`."""
    loadings = params["loadings"]
    bounded = np.flatnonzero(np.isfinite(bounds).any(1))
    for batch in batches(values, seen, codes, params):
        span = batch.span
        shares, logs = batch.shares()
        out.log_density[span] = logs
        out.responsibilities[span] = shares.T
        means = params["mu"][:, None] + batch.means @ loadings.swapaxes(1, 2)
        out.means[span] = np.einsum("kn,knp->np", shares, means)

        # A gap in a bounded column takes the mean of a mixture of truncated normals instead.
        rows, places = np.nonzero(~seen[span][:, bounded])
        if not len(rows):
            continue
        columns = bounded[places]
        mass = np.zeros(len(rows))
        moment = np.zeros(len(rows))
        for k in range(len(means)):
            gaps = np.flatnonzero(shares[k, rows] > _NEGLIGIBLE_SHARE)
            i, j = rows[gaps], columns[gaps]
            spreads = ((batch.whiteners[k] @ loadings[k, bounded].T) ** 2).sum(1)
            sds = np.sqrt(spreads[batch.patterns[i], places[gaps]] + params["noise"][k, j])
            inside, mean = bounded_masses(means[k, i, j], sds, bounds[j])
            mass[gaps] += shares[k, i] * inside
            moment[gaps] += shares[k, i] * inside * mean
        out.means[span][rows, columns] = moment / mass
