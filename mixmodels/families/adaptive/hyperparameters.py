"""The prior of a mixture that learns how much its components share, and its hyperparameters' steps.

For component k and column j of d, with Wishart(df, rate) having the mean df * inv(rate):

    cov[k] = inv(precision[k]) + diag(floor)
    precision[k] ~ Wishart(df, df * S typical S), where S = diag(stretch[k])
    stretch[k, j]**2 ~ Beta(evenness[j], 1)
    mu[k] ~ Normal(anchor[k], inv(shrinkage * precision[k]))
    anchor[k] ~ Normal(centre, inv(anchor_precision))

    typical ~ Wishart(d + 1, (d + 1) / diag(variance))
    centre[j] ~ Normal(mean[j], CENTRE_SD)
    anchor_precision ~ Wishart(d + 1, ANCHOR_RATE * I), with no variance over MOST_ANCHOR_VARIANCE
    evenness[j] ~ Exponential(mean=EVENNESS_MEAN)
    log(df - d - LEAST_EXCESS_DF) and log(shrinkage) ~ Normal

So a row is a *signal*, whose precision is its component's, plus noise with the floor's variance.
Given the signals every step is conjugate or nearly so, however hard the floor binds.

Without stretches and anchors this is the usual normal inverse Wishart prior. That has one number,
df, for how much all variances differ, and one, shrinkage, for how far all means spread. A single
column with a point mass or with ties makes some components very narrow, and drives both numbers to
their extremes. Small and empty components then reach tens of standard deviations away in the
*other* columns, and fill gaps from there. Stretches and anchors let each column answer for itself.
A stretch only ever narrows a component, so that none is very wide unless its rows are.

The steps condition on the occupied components alone. That is valid because the empty ones are then
drawn afresh from the prior, and it mixes faster, since they would only hold things where they are.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, leaf, signed
from mixmodels.kernels.lanes import WIDTH
from mixmodels.kernels.matrices import (
    cholesky,
    copy_matrix,
    inverse,
    invert_lower,
    solve_and_perturb,
    standard_normals,
)
from mixmodels.kernels.tiles import invert_factor, new_vectors
from mixmodels.kernels.wishart import draw_wishart

# The columns are standardised, so these are in units of a column's whole spread.
CENTRE_SD = 2.0
# Anchors stay near the centre, unless a column's components are narrow and far apart.
ANCHOR_RATE = 0.06
MOST_ANCHOR_VARIANCE = 1.5  # a little over a whole column's
EVENNESS_MEAN = 20.0  # at which a stretch takes a twentieth off a variance
LEAST_STRETCH = 1e-8  # only so that an empty component's precision stays finite
# A row of an empty component follows a t with df - d + 1 degrees of freedom. This keeps its tails
# light enough that thousands of such draws stay near the data.
LEAST_EXCESS_DF = 6.0
# The normal priors on log(df - d - LEAST_EXCESS_DF) and on log(shrinkage).
LOG_SHARING_MEANS = (2.7, -0.5)
LOG_SD = 1.5

_PROPOSAL_DF = 5.0  # of the t from which a log stretch is proposed


class Hyperprior(NamedTuple):
    """What a user may set. Each has shape (d,)."""

    mean: Array
    variance: Array
    floor: Array


class AdaptiveState(NamedTuple):
    mu: Array  # (K, d)
    cov: Array  # (K, d, d)
    precision: Array  # (K, d, d), of the signal
    stretch: Array  # (K, d)
    anchor: Array  # (K, d)
    typical: Array  # (d, d)
    evenness: Array  # (d,)
    centre: Array  # (d,)
    anchor_precision: Array  # (d, d)
    sharing: Array  # (2,) log(df - d - LEAST_EXCESS_DF) and log(shrinkage)


@leaf
def degrees_of_freedom(sharing: Array, d: int) -> float:
    return d + LEAST_EXCESS_DF + math.exp(sharing[0])


@leaf
def _draw_stretch(
    k: int, j: int, df: float, state: AdaptiveState, rng: np.random.Generator
) -> None:
    """A Metropolis-Hastings step for s = `stretch[k, j]`.

    The log density of log(s) is power * log(s) - quadratic * s**2 / 2 - linear * s, up to s = 1.
    The proposal is a t with the same mode, and a width that suits the slope and curvature there.
    """
    stretch = state.stretch[k]
    power = df + 2.0 * state.evenness[j]
    quadratic = df * state.typical[j, j] * state.precision[k, j, j]
    linear = 0.0
    for i in range(len(stretch)):
        if i != j:
            linear += df * state.typical[j, i] * state.precision[k, j, i] * stretch[i]
    mode = (math.sqrt(linear * linear + 4.0 * quadratic * power) - linear) / (2.0 * quadratic)
    mode = min(mode, 1.0)
    slope = power - mode * (quadratic * mode + linear)
    width = 1.0 / (abs(slope) + math.sqrt(df + quadratic * mode * mode))

    old = stretch[j]
    old_score = math.log(old / mode) / width
    new_score = rng.standard_t(_PROPOSAL_DF)
    new = mode * math.exp(width * new_score)
    log_ratio = power * width * (new_score - old_score)
    log_ratio -= (new - old) * (0.5 * quadratic * (new + old) + linear)
    tail_ratio = (_PROPOSAL_DF + new_score * new_score) / (_PROPOSAL_DF + old_score * old_score)
    log_ratio += 0.5 * (_PROPOSAL_DF + 1.0) * math.log(tail_ratio)
    if new <= 1.0 and -rng.standard_exponential() < log_ratio:
        stretch[j] = new


@leaf
def draw_stretches(count: Array, state: AdaptiveState, rng: np.random.Generator) -> None:
    """Column by column: the occupied components' stretches, the evenness, and the empty ones'."""
    d = len(state.centre)
    df = degrees_of_freedom(state.sharing, d)
    for j in range(d):
        shape = 1.0
        rate = 1.0 / EVENNESS_MEAN
        for k in range(len(count)):
            if count[k] > 0.0:
                _draw_stretch(k, j, df, state, rng)
                shape += 1.0
                rate -= 2.0 * math.log(state.stretch[k, j])
        state.evenness[j] = rng.standard_gamma(shape) / rate
        for k in range(len(count)):
            if count[k] == 0.0:
                log_stretch = -0.5 * rng.standard_exponential() / state.evenness[j]
                state.stretch[k, j] = max(math.exp(log_stretch), LEAST_STRETCH)


@inner
def draw_anchors(state: AdaptiveState, rng: np.random.Generator) -> None:
    """Each anchor's columns together. One at a time, they would crawl where columns are collinear.

    The conditional precisions of `WIDTH` anchors are factored at once, each in a lane of `work`.
    """
    n_components, d = state.mu.shape
    shrinkage = math.exp(state.sharing[1])
    pulls = d * (d + 1) // 2  # where they start in `work`, after the packed matrices
    work = new_vectors(pulls + d)
    for first in range(0, n_components, WIDTH):
        for lane in range(WIDTH):
            k = min(first + lane, n_components - 1)  # spare lanes repeat the last component
            for i in range(d):
                line = i * (i + 1) // 2
                pull = 0.0
                for j in range(d):
                    pull += state.precision[k, i, j] * (state.mu[k, j] - state.centre[j])
                work[pulls + i, lane] = shrinkage * pull
                for j in range(i + 1):
                    precision = shrinkage * state.precision[k, i, j] + state.anchor_precision[i, j]
                    work[line + j, lane] = precision
        # With W the inverse factor of an anchor's precision, it is centre + W' (W pull + noise).
        invert_factor(work, signed(0), d)
        for lane in range(min(WIDTH, n_components - first)):
            anchor = state.anchor[first + lane]
            for i in range(d):
                line = i * (i + 1) // 2
                white = rng.standard_normal()
                for j in range(i + 1):
                    white += work[line + j, lane] * work[pulls + j, lane]
                anchor[i] = state.centre[i]
                for j in range(i + 1):
                    anchor[j] += work[line + j, lane] * white


@inner
def draw_anchor_precision(count: Array, state: AdaptiveState, rng: np.random.Generator) -> None:
    """It is a full matrix, so that a relation between columns carries on across components."""
    d = len(state.centre)
    df = d + 1.0
    rate = np.zeros((d, d))
    for i in range(d):
        rate[i, i] = ANCHOR_RATE
    for k in range(len(count)):
        if count[k] == 0.0:
            continue
        df += 1.0
        for i in range(d):
            away = state.anchor[k, i] - state.centre[i]
            for j in range(d):
                rate[i, j] += away * (state.anchor[k, j] - state.centre[j])
    # As a Metropolis proposal, the uncut draw is accepted exactly when it is within the limit.
    proposal = draw_wishart(df, rate, rng)
    cov = inverse(proposal)
    for i in range(d):
        if cov[i, i] > MOST_ANCHOR_VARIANCE:
            return
    copy_matrix(proposal, state.anchor_precision)


@inner
def draw_centre(
    count: Array, state: AdaptiveState, prior: Hyperprior, rng: np.random.Generator
) -> None:
    """The centre of the occupied components' anchors, and then the empty ones' anchors."""
    d = len(state.centre)
    n_occupied = 0.0
    total = np.zeros(d)
    for k in range(len(count)):
        if count[k] > 0.0:
            n_occupied += 1.0
            for i in range(d):
                total[i] += state.anchor[k, i]
    precision = np.zeros((d, d))
    pull = np.zeros(d)
    for i in range(d):
        precision[i, i] = 1.0 / (CENTRE_SD * CENTRE_SD)
        pull[i] = precision[i, i] * prior.mean[i]
        for j in range(d):
            precision[i, j] += n_occupied * state.anchor_precision[i, j]
            pull[i] += state.anchor_precision[i, j] * total[j]
    centre = solve_and_perturb(precision, pull, standard_normals(1, d, rng)[0])
    for i in range(d):
        state.centre[i] = centre[i]

    root = invert_lower(cholesky(state.anchor_precision))
    for k in range(len(count)):
        if count[k] > 0.0:
            continue
        for i in range(d):
            noise = rng.standard_normal()
            state.anchor[k, i] = centre[i]
            for j in range(i + 1):
                state.anchor[k, j] += root[i, j] * noise


@inner
def draw_typical(
    count: Array, state: AdaptiveState, prior: Hyperprior, rng: np.random.Generator
) -> None:
    """Each precision, with its stretch taken out, is a Wishart draw about the typical matrix."""
    d = len(state.centre)
    df = degrees_of_freedom(state.sharing, d)
    total_df = d + 1.0
    rate = np.zeros((d, d))
    for i in range(d):
        rate[i, i] = (d + 1.0) / prior.variance[i]
    for k in range(len(count)):
        if count[k] == 0.0:
            continue
        total_df += df
        stretch = state.stretch[k]
        for i in range(d):
            for j in range(d):
                rate[i, j] += df * stretch[i] * state.precision[k, i, j] * stretch[j]
    copy_matrix(draw_wishart(total_df, rate, rng), state.typical)
