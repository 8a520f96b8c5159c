"""Interval cells, for any family that can put its rows as a mixture of normals."""

import zlib
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.intervals import paths, sweep
from mixmodels.kernels.records import Predictions, Rows

N_PATHS = 512  # for each row's simulated density


class Conditionals(NamedTuple):
    """What an update drew from, unless these have no rows."""

    shares: Array  # (n, K) the probabilities of the labels
    moments: Array  # (n, at least p + latents, 2) each cell's untruncated mean and sd


NO_CONDITIONALS = Conditionals(np.zeros((0, 0)), np.zeros((0, 0, 2)))


def joint(
    rows: Rows,
    params: Parameters,
    mu: Array,
    cov: Array,
    latent_limits: tuple[float, float] = (-np.inf, np.inf),
) -> tuple[Rows, paths.Normals]:
    """Normals past the table's columns become further interval cells, ahead of its own."""
    (n, c), p = rows.values.shape, len(rows.order)
    log_weights, count = params["log_weights"], mu.shape[1] - p
    if count:
        limits = np.hstack([np.broadcast_to(latent_limits, (n, count, 2)), rows.limits])
        order = np.insert(rows.order, c, p + np.arange(count))
        rows = rows._replace(limits=np.ascontiguousarray(limits), order=order)
        log_weights = log_weights - count * np.log(np.ptp(ndtr(latent_limits)))
    mu, cov = mu.take(rows.order, 1), cov.take(rows.order, 1).take(rows.order, 2)
    return rows, paths.Normals(log_weights, params["log_levels"], mu, cov)


def draw_rows(
    rows: Rows,
    normals: paths.Normals,
    labels: Array,
    completed: Array,
    rng: np.random.Generator,
    out: Conditionals,
) -> None:
    sweep.draw_rows(rows, normals, labels, completed, out.shares, out.moments, rng)


@cache
def _sobol(count: int, size: int) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=0).random(count)


def simulate_density(rows: Rows, normals: paths.Normals, out: Predictions) -> None:
    """Log densities and responsibilities, by the GHK simulator on Sobol points.

    The parameters seed a shift of the points, so that errors cancel in an average over draws.
    """
    shift = np.random.default_rng(zlib.crc32(np.sort(normals.mu, None).tobytes()))
    shares = (_sobol(N_PATHS, len(rows.order)) + shift.random(len(rows.order))) % 1
    shares = np.abs(2 * shares - 1).clip(1e-9, 1 - 1e-9)  # folding undoes the shift's jump
    paths.average_paths(rows, normals, shares, ndtri(shares), out)
