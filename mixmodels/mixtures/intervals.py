"""Interval cells for any family that is a normal together with its own latents."""

import zlib
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.intervals import paths, sweep
from mixmodels.kernels.records import Latents, Predictions, Rows
from mixmodels.mixtures.parts import Family

N_PATHS = 512  # for each row's simulated density
_NO_SHARES, _NO_MOMENTS = np.zeros((0, 0)), np.zeros((0, 0, 2))


def _joint(family: Family, rows: Rows, params: Parameters) -> tuple[Rows, paths.Normals]:
    """The family's latents become further interval cells, ahead of the table's own."""
    (mu, cov), (n, c), p = family.as_normal(params), rows.values.shape, len(rows.order)
    log_weights, count = params["log_weights"], mu.shape[1] - p
    if count:
        limits = np.hstack([np.broadcast_to(family.latent_limits, (n, count, 2)), rows.limits])
        order = np.insert(rows.order, c, p + np.arange(count))
        rows = rows._replace(limits=np.ascontiguousarray(limits), order=order)
        log_weights = log_weights - count * np.log(np.ptp(ndtr(family.latent_limits)))
    mu, cov = mu.take(rows.order, 1), cov.take(rows.order, 1).take(rows.order, 2)
    return rows, paths.Normals(log_weights, params["log_levels"], mu, cov)


def draw_rows(
    family: Family,
    rows: Rows,
    params: Parameters,
    latents: Latents,
    rng: np.random.Generator,
    shares: Array = _NO_SHARES,
    moments: Array = _NO_MOMENTS,
) -> None:
    """Update `latents`. `sweep.draw_rows` describes the optional outputs."""
    both = latents.completed, latents.extras
    state = np.hstack(both) if latents.extras.size else latents.completed
    sweep.draw_rows(*_joint(family, rows, params), latents.labels, state, shares, moments, rng)
    if latents.extras.size:
        latents.completed[:], latents.extras[:] = np.hsplit(state, [len(rows.order)])


@cache
def _sobol(count: int, size: int) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=0).random(count)


def simulate_density(family: Family, rows: Rows, params: Parameters, out: Predictions) -> None:
    """Log densities and responsibilities, by the GHK simulator on Sobol points.

    The parameters seed a shift of the points, so that errors cancel in an average over draws.
    """
    rows, normals = _joint(family, rows, params)
    shift = np.random.default_rng(zlib.crc32(np.sort(normals.mu, None).tobytes()))
    shares = (_sobol(N_PATHS, len(rows.order)) + shift.random(len(rows.order))) % 1
    shares = np.abs(2 * shares - 1).clip(1e-9, 1 - 1e-9)  # folding undoes the shift's jump
    paths.average_paths(rows, normals, shares, ndtri(shares), out)
