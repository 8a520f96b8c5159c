"""Interval cells for t components, put as the mixtures of normals that the kernels take."""

import numpy as np
from scipy.special import gammainccinv, gammaincinv, gammaln

from mixmodels.arrays import Array, Parameters
from mixmodels.families.student_t.conditionals import StudentState, draw_row_weights
from mixmodels.kernels.checks import check_finite
from mixmodels.kernels.records import Latents, Predictions, Rows
from mixmodels.mixtures import intervals


def _log_density_of_logs(weights: Array, nu: Array) -> Array:
    return nu / 2 * (np.log(nu / 2 * weights) - weights) - gammaln(nu / 2)


def draw_in_limits(
    rows: Rows,
    params: Parameters,
    latents: Latents,
    rng: np.random.Generator,
    out: intervals.Conditionals,
) -> None:
    """With s the root of its weight, s times a row is normal with mean s mu and covariance `scale`.

    So s joins the row as a measured cell on which the others regress, and its weight's density
    under each component as the probability of a level that this row alone has.
    """
    (n, p), mu, roots = latents.completed.shape, params["mu"], np.sqrt(latents.extras)
    slopes = np.hstack([mu, np.ones((len(mu), 1))])
    cov = slopes[:, :, None] * slopes[:, None]
    cov[:, :p, :p] += params["scale"]
    levels = np.vstack([params["log_levels"], _log_density_of_logs(latents.extras, params["nu"])])
    own_levels = np.arange(len(levels) - n, len(levels), dtype=np.int32)
    scaled = rows._replace(
        values=np.hstack([roots, roots * rows.values]),
        codes=np.column_stack([rows.codes, own_levels]),
        columns=np.insert(rows.columns + 1, 0, 0, axis=1),
        limits=roots[..., None] * rows.limits,
        order=np.append(p, rows.order),
    )
    state = np.hstack([roots * latents.completed, roots])
    joint = intervals.joint(scaled, params | {"log_levels": levels}, 0 * slopes, cov)
    intervals.draw_rows(*joint, latents.labels, state, rng, out)
    latents.completed[:] = state[:, :p] / roots
    if len(out.moments):
        out.moments[:, :p] /= roots[..., None]
    draw_row_weights(StudentState(**params), latents, rng)


def simulate_density(rows: Rows, params: Parameters, out: Predictions) -> Array:
    """Each t becomes normals on a grid of log weights, by the trapezoid rule, with a step that
    suits the weight's conditional. Returns each row's mean weight."""
    check_finite(params["nu"])  # which sets the length of its grid
    grids, p = [], len(rows.order)
    for half in params["nu"] / 2:
        top = gammainccinv(half + p / 2, 1e-6) / half
        step = min(1.2 / np.sqrt(half + p / 2), 0.7)
        bottom = min(np.log(gammaincinv(half, 1e-9) / half), -2.0)
        nodes = np.exp(np.arange(np.log(top), bottom, -step)[:200])
        grids.append((nodes, np.log(step) + _log_density_of_logs(nodes, 2 * half)))
    weights, log_shares = map(np.concatenate, zip(*grids, strict=True))
    owners = np.arange(len(grids)).repeat([len(nodes) for nodes, _ in grids])
    spread = {"log_weights": params["log_weights"][owners] + log_shares}
    spread["log_levels"] = params["log_levels"].take(owners, 1)
    shares, cov = (
        np.zeros((len(rows.values), len(owners))),
        params["scale"][owners] / weights[:, None, None],
    )
    joint = intervals.joint(rows, spread, params["mu"][owners], cov)
    intervals.simulate_density(*joint, out._replace(responsibilities=shares))
    out.responsibilities[:] = shares @ (owners[:, None] == np.arange(len(grids)))
    return shares @ weights
