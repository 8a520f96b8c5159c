"""Interval cells for t components, rewritten as the mixtures of normals that the kernels take.

Given its weight u, a row is normal with covariance scale / u. The sampler conditions on each row's
current weight, and the density integrates over a grid of weights.
"""

import numpy as np
from scipy.special import gammainccinv, gammaincinv, gammaln

from mixmodels.arrays import Array, Parameters
from mixmodels.families.student_t.conditionals import StudentState, draw_row_weights
from mixmodels.kernels.checks import check_finite
from mixmodels.kernels.intervals.paths import Normals
from mixmodels.kernels.records import Latents, Predictions, Rows
from mixmodels.mixtures import intervals
from mixmodels.mixtures.parts import state_of

# The grid of log weights leaves out these probabilities at its top and its bottom. Smaller ones
# would be more accurate for extreme rows, and need more nodes.
_UPPER_TAIL = 1e-6
_LOWER_TAIL = 1e-9
# The grid always reaches down to this log weight, to cover outlying rows even when nu is large.
_HIGHEST_BOTTOM = -2.0
# The step, in standard deviations of a log weight given its row, and the most that it may be.
# Shorter steps are more accurate, and need more nodes.
_STEP_SDS = 1.2
_MAX_STEP = 0.7
# This bounds the time, since each node is one more normal component.
_MAX_NODES = 200


def _log_density_of_logs(weights: Array, nu: Array | float) -> Array:
    """The log density of log u at u = `weights`, where u is Gamma(nu / 2, nu / 2)."""
    return nu / 2 * (np.log(nu / 2 * weights) - weights) - gammaln(nu / 2)


def _given_weights(rows: Rows, params: Parameters, weights: Array) -> tuple[Rows, Normals]:
    """The rows and components as a mixture of normals, given the rows' `weights` (n, 1).

    Let s be the square root of a row's weight. Given s, the row times s is normal with mean s mu
    and covariance `scale`. So s is added to the scaled row as one more measured cell, on which the
    other cells regress with slopes mu. The weight's density differs between components. It enters
    as the probability of a categorical level that only this row has.
    """
    n = len(weights)
    p = len(rows.order)
    mu = params["mu"]
    roots = np.sqrt(weights)

    # The joint normal of the scaled row and s has mean zero, with s in the last column.
    slopes = np.hstack([mu, np.ones((len(mu), 1))])
    cov = slopes[:, :, None] * slopes[:, None]
    cov[:, :p, :p] += params["scale"]
    weight_densities = _log_density_of_logs(weights, params["nu"])
    log_levels = np.vstack([params["log_levels"], weight_densities])
    row_levels = np.arange(len(log_levels) - n, len(log_levels), dtype=np.int32)
    scaled_rows = rows._replace(
        values=np.hstack([roots, roots * rows.values]),
        codes=np.column_stack([rows.codes, row_levels]),
        columns=np.insert(rows.columns + 1, 0, 0, axis=1),
        limits=roots[..., None] * rows.limits,
        order=np.append(p, rows.order),
    )
    joint_params = params | {"log_levels": log_levels}
    return intervals.joint(scaled_rows, joint_params, 0 * slopes, cov)


def draw_candidates(
    rows: Rows, params: Parameters, candidates: Latents, rng: np.random.Generator
) -> Array:
    """Candidates for the labels and the latent cells, which keep the rows' present weights."""
    joint_rows, normals = _given_weights(rows, params, candidates.extras[0])
    roots = np.sqrt(candidates.extras)
    scaled = np.concatenate([roots * candidates.completed, roots], axis=-1)
    log_weights = intervals.draw_candidates(joint_rows, normals, candidates.labels, scaled, rng)
    candidates.completed[1:] = scaled[1:, :, :-1] / roots[1:]
    return log_weights


def draw_in_limits(
    rows: Rows,
    params: Parameters,
    latents: Latents,
    rng: np.random.Generator,
    out: intervals.Conditionals,
) -> None:
    """Draw the labels and the latent cells given the rows' weights, and then the weights."""
    p = len(rows.order)
    joint_rows, normals = _given_weights(rows, params, latents.extras)
    roots = np.sqrt(latents.extras)
    scaled_completed = np.hstack([roots * latents.completed, roots])
    intervals.draw_rows(joint_rows, normals, latents.labels, scaled_completed, rng, out)
    latents.completed[:] = scaled_completed[:, :p] / roots
    if len(out.moments):
        out.moments[:, :p] /= roots[..., None]
    draw_row_weights(state_of(StudentState, params), latents, rng)


def _weight_grid(nu: float, p: int) -> tuple[Array, Array]:
    """Weights u and their log probabilities, for the trapezoid rule in log u, given one nu."""
    half_nu = nu / 2
    conditional_shape = half_nu + p / 2
    top = np.log(gammainccinv(conditional_shape, _UPPER_TAIL) / half_nu)
    bottom = min(np.log(gammaincinv(half_nu, _LOWER_TAIL) / half_nu), _HIGHEST_BOTTOM)
    step = min(_STEP_SDS / np.sqrt(conditional_shape), _MAX_STEP)
    weights = np.exp(np.arange(top, bottom, -step)[:_MAX_NODES])
    return weights, np.log(step) + _log_density_of_logs(weights, nu)


def simulate_density(rows: Rows, params: Parameters, out: Predictions) -> Array:
    """Fill the log densities and responsibilities of `out`, and return each row's mean weight.

    Each t component becomes a mixture of normals, one for each node of its grid of weights.
    """
    check_finite(params["nu"])  # the length of each grid depends on it
    grids = [_weight_grid(nu, len(rows.order)) for nu in params["nu"]]
    weights = np.concatenate([nodes for nodes, _ in grids])
    log_probabilities = np.concatenate([logs for _, logs in grids])
    component = np.arange(len(grids)).repeat([len(nodes) for nodes, _ in grids])  # of each node

    node_params = {
        "log_weights": params["log_weights"][component] + log_probabilities,
        "log_levels": params["log_levels"].take(component, 1),
    }
    cov = params["scale"][component] / weights[:, None, None]
    joint_rows, normals = intervals.joint(rows, node_params, params["mu"][component], cov)
    node_shares = np.zeros((len(rows.values), len(component)))
    intervals.simulate_density(joint_rows, normals, out._replace(responsibilities=node_shares))
    out.responsibilities[:] = node_shares @ (component[:, None] == np.arange(len(grids)))
    return node_shares @ weights
