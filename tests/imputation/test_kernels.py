"""The default imputer's compiled steps, against independent evidence."""

import numpy as np
import pytest
from scipy import stats

from mixmodels.imputation.boxes import Boxes
from mixmodels.imputation.coding import Coding
from mixmodels.imputation.kernels import parameters, shared
from mixmodels.imputation.kernels.filtering import Readout, add_answers, draw_gaps
from mixmodels.kernels.intervals.paths import Normals
from mixmodels.kernels.statistics import labelled_statistics
from tests.generative import z_limit, z_scores

K, D, ROWS = 8, 3, 5
FREE = (-np.inf, np.inf)


def prior_state(rng):
    sharing = rng.normal(shared.LOG_SHARING_MEANS, shared.LOG_SD)
    df, shrinkage = D + shared.LEAST_EXCESS_DF + np.exp(sharing[0]), np.exp(sharing[1])
    typical = stats.wishart.rvs(D + 1, np.eye(D) * shared.VARIANCE / (D + 1), random_state=rng)
    evenness = rng.exponential(shared.EVENNESS_MEAN, D)
    stretch = np.sqrt(rng.beta(evenness, 1, (K, D))).clip(shared.LEAST_STRETCH)
    # The stretch is applied afterwards, since a tiny one leaves SciPy a nearly singular matrix.
    unstretched = stats.wishart.rvs(df, np.linalg.inv(df * typical), K, random_state=rng)
    outer = stretch[:, :, None] * stretch[:, None]
    cov = np.linalg.inv(unstretched) * outer
    centre = rng.normal(0, shared.CENTRE_SD, D)
    anchor_cov = np.full((D, D), np.inf)
    while anchor_cov.diagonal().max() > shared.MOST_ANCHOR_VARIANCE:
        anchor_cov = stats.invwishart.rvs(D + 1, shared.ANCHOR_RATE * np.eye(D), random_state=rng)
    anchor = rng.multivariate_normal(centre, anchor_cov, K)
    return shared.State(
        log_weights=np.log(rng.dirichlet(np.full(K, shared.WEIGHT_COUNT))),
        mu=anchor + (np.linalg.cholesky(cov / shrinkage) @ rng.normal(size=(K, D, 1)))[..., 0],
        cov=cov,
        precision=np.ascontiguousarray(unstretched / outer),
        stretch=stretch,
        anchor=anchor,
        typical=typical,
        evenness=evenness,
        centre=centre,
        anchor_precision=np.linalg.inv(anchor_cov),
        sharing=sharing,
    )


def features(state):
    white = np.linalg.solve(np.linalg.cholesky(state.cov[0]), state.mu[0] - state.anchor[0])
    unstretched = np.outer(state.stretch[-1], state.stretch[-1]) * state.precision[-1]
    values = np.r_[
        state.sharing,
        np.log(np.r_[state.evenness, state.anchor_precision.diagonal(), state.typical.diagonal()]),
        np.tanh(state.centre / 2),
        np.tanh(white),
        np.tanh((state.anchor[2] - state.centre) @ np.linalg.cholesky(state.anchor_precision)),
        np.tanh(np.log(state.cov[0].diagonal()) / 3),
        state.stretch[1] ** (2 * state.evenness),
        np.log(np.trace(state.typical @ unstretched)),
        state.cov[1, 0, 1] / np.sqrt(state.cov[1, 0, 0] * state.cov[1, 1, 1]),
        np.exp(state.log_weights[0]),
    ]
    return np.r_[values, values**2]


@pytest.mark.once
@pytest.mark.parametrize(("floor", "is_right"), [(0.0, True), (0.02, False)])
def test_joint_distribution(floor, is_right):
    """Geweke's test. A floor makes the step wrong for rows that have no such noise."""
    rng = np.random.default_rng(0)
    prior, state, chain = [features(prior_state(rng)) for _ in range(4000)], prior_state(rng), []
    for _ in range(60_000 if is_right else 10_000):
        labels = (
            np.exp(state.log_weights).cumsum()[:-1].searchsorted(rng.random(ROWS)).astype(np.int32)
        )
        noise = np.linalg.cholesky(state.cov[labels]) @ rng.normal(size=(ROWS, D, 1))
        rows, codes = state.mu[labels] + noise[..., 0], np.zeros((ROWS, 0), np.int32)
        found = labelled_statistics(rows, codes, labels, state.mu, 0)
        parameters.draw_parameters(found, state, np.full(D, floor), rng)
        chain.append(features(state))
    scores = np.abs(z_scores(np.array([prior]), np.array([chain])))
    assert (scores.max() < z_limit(len(scores))) == is_right


@pytest.fixture(scope="module")
def mixture():
    """Its normals, and many rows from it."""
    rng = np.random.default_rng(1)
    roots, weights = rng.normal(size=(16, 4, 7)) / 3, rng.dirichlet(np.full(16, 2.0))
    mu, labels = rng.normal(0, 0.7, (16, 4)), rng.choice(16, 1_000_000, p=weights)
    cov = roots @ roots.swapaxes(1, 2)
    rows = (
        mu[labels]
        + (np.linalg.cholesky(cov)[labels] @ rng.normal(size=(len(labels), 4, 1)))[..., 0]
    )
    return Normals(np.log(weights), np.zeros((0, 16)), mu, cov), rows


def ask(normals, limits, wanted):
    """The wanted latents' means, and draws of them."""
    question = np.array([limits], float), np.array([wanted]), 8, normals, np.zeros((1, 0))
    line, ends = np.tile(np.linspace(-9, 9, 50), (4, 1)), np.tile([-9.0, 9.0], (4, 1))
    readout = Readout(np.arange(5), np.arange(5), np.zeros((4, 1, 2)), line, ends)
    means, draws = np.zeros((1, 4)), np.zeros((1, 50_000, 4))
    add_answers(*question, readout, means)
    draw_gaps(*question, draws, np.random.default_rng(2))
    return means[0, wanted], draws[0][:, wanted]


@pytest.mark.parametrize(
    ("limits", "wanted", "slack"),
    [
        ([(0.5, 0.5), FREE, (-0.3, -0.3), FREE], [False, True, False, True], 0.0),
        ([(0.5, 0.5), (0.2, np.inf), FREE, FREE], [False, False, True, True], 0.0),
        ([(0.5, 0.5), (-np.inf, 0.0), FREE, FREE], [False, True, False, False], 0.005),
        # Several intervals are where filtering only approximates.
        ([(0.0, np.inf), (-0.5, 0.4), (-np.inf, 0.3), FREE], [False, False, False, True], 0.01),
        ([(0.0, np.inf), (-0.5, 0.4), (-np.inf, 0.3), FREE], [True, False, True, True], 0.02),
    ],
)
def test_gaps_match_rejection_sampling(mixture, limits, wanted, slack):
    normals, rows = mixture
    lower, upper = np.transpose(limits)
    window = 0.06 * (lower == upper)
    kept = rows[((rows > lower - window) & (rows < upper + window)).all(1)][:, wanted]
    means, draws = ask(normals, limits, wanted)
    error = 4 * kept.std(0).max() * np.sqrt(1 / len(kept) + 1 / len(draws)) + slack
    assert np.abs([means, draws.mean(0)] - kept.mean(0)).max() < error
    assert np.abs(np.cov(draws.T) - np.cov(kept.T)).max() < 1.5 * error
    assert ((draws >= lower[wanted]) & (draws <= upper[wanted])).all()


@pytest.mark.parametrize("n_levels", [2, 5, 40])
def test_boxes_tile_the_space_in_the_levels_shares(n_levels):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 50, n_levels)
    boxes = Boxes.unordered(counts, rng.normal(size=(n_levels, 6)))
    latents = rng.normal(size=(50_000, 1, boxes.width))
    inside = ((latents > boxes.limits[..., 0]) & (latents <= boxes.limits[..., 1])).all(2)
    assert (inside.sum(1) == 1).all()
    found = np.bincount(boxes.decode(latents[:, 0]).astype(int), minlength=n_levels)
    assert stats.chisquare(found, counts / counts.sum() * len(latents)).pvalue > 1e-4


def test_chances_of_levels_match_their_shares(mixture):
    normals, rows = mixture
    levels = Boxes.unordered(np.array([5, 3, 1, 4]), np.arange(4.0)[:, None])
    coding = Coding([Boxes.ordered(np.ones(2)), levels])
    limits, chances = coding.encode(np.array([[(1, 1), FREE]], float)), np.zeros((1, 6))
    add_answers(
        limits, np.array([np.arange(4) > 0]), 8, normals, np.zeros((1, 0)), coding.readout, chances
    )
    codes = levels.decode(rows[rows[:, 0] > 0, 1:]).astype(int)
    np.testing.assert_allclose(chances[0, 2:], np.bincount(codes) / len(codes), atol=0.006)
