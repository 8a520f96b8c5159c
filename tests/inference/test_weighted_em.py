"""EM with sample weights, with covariates and with constrained covariances, in every family."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_softmax, logsumexp

import mixmodels as mm
from mixmodels.inference.em import Climb
from mixmodels.mixtures.parts import Objective
from mixmodels.results.fit import fitted_of
from mixmodels.sklearn import GaussianMixture, MixtureClassifier

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore::mixmodels.FitWarning")]


def two_clusters(n_rows=150):
    rng = np.random.default_rng(0)
    dose = rng.normal(size=n_rows)
    labels = rng.logistic(size=n_rows) < 1.5 * dose
    numbers = rng.standard_t(8, size=(n_rows, 2)) @ [[1, 4], [0, 9]] + np.outer(labels, [5, 10])
    table = pd.DataFrame(numbers, columns=["x", "y"])
    table["kind"] = np.where(rng.random(n_rows) < 0.2 + 0.6 * labels, "a", "b")
    return table.mask(rng.random(table.shape) < 0.15).assign(dose=dose)


TABLE = two_clusters()
COUNTS = np.random.default_rng(1).integers(4, size=len(TABLE))
NUMBERS = {"columns": ["x", "y"], "categorical": "kind", "n_components": 2}
MODELS = {
    "gaussian": NUMBERS,
    "censored": NUMBERS | {"censored": {"x": (-0.5, None)}},
    "tied": NUMBERS | {"covariance": "EEE"},
    "t": NUMBERS | {"model": "student_t_mixture", "nu": 6},
    "skew": NUMBERS | {"model": "skew_normal_mixture", "columns": "x"},
    "factors": NUMBERS | {"model": "factor_mixture", "n_factors": 1},
    "items": {"model": "latent_class", "columns": "kind", "n_components": 2},
}


@pytest.mark.parametrize("covariates", [None, "dose"])
@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_equal_repeated_rows(name, covariates):
    """From one start, both make the same two steps."""
    options = MODELS[name] | {"covariates": covariates}
    model = mm.specify(TABLE, **options)
    start = mm.fit_em(model, n_init=2, max_iter=10, random_seed=0)
    weighted = mm.fit_em(model, init=start, max_iter=1, tol=0, sample_weight=COUNTS)
    rows = TABLE.loc[TABLE.index.repeat(COUNTS)]
    expected = weighted.log_density() @ COUNTS
    assert weighted.loglik == pytest.approx(expected)
    if covariates:  # the intercept's origin and the Newton step's length depend on the rows
        return
    repeated = mm.fit_em(mm.specify(rows, **options), init=start, max_iter=1, tol=0)
    for measure in ("loglik", "bic", "sabic", "icl", "entropy"):
        assert getattr(weighted, measure) == pytest.approx(getattr(repeated, measure), rel=1e-6)
    np.testing.assert_allclose(weighted.summary(), repeated.summary(), rtol=1e-5)


def test_weighted_reports_equal_those_of_repeated_rows(tmp_path):
    options = NUMBERS | {"covariates": "dose"}
    weighted = mm.fit_em(mm.specify(TABLE, **options), sample_weight=COUNTS, random_seed=0)
    rows = TABLE.loc[TABLE.index.repeat(COUNTS)]
    repeated = mm.fit_em(mm.specify(rows, **options), init=weighted)
    weighted.save(tmp_path / "fit.nc")
    loaded = mm.load(tmp_path / "fit.nc")
    assert loaded.bic == pytest.approx(repeated.bic)
    np.testing.assert_allclose(loaded.membership(), repeated.membership(), rtol=5e-3)
    ours = loaded.outcome_means("dose")
    theirs = repeated.outcome_means("dose")
    np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=1e-3)
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.05)
    chosen = mm.select(TABLE, covariance="VVV", sample_weight=COUNTS, progressbar=False, **options)
    assert chosen.best.bic == pytest.approx(repeated.bic)


def test_the_estimators_take_weights():
    numbers = TABLE[["x", "y"]].to_numpy()
    weighted = GaussianMixture(2, random_state=0).fit(numbers, sample_weight=COUNTS)
    repeated = GaussianMixture(2, random_state=0).fit(numbers.repeat(COUNTS, 0))
    np.testing.assert_allclose(
        weighted.score_samples(numbers), repeated.score_samples(numbers), atol=1e-3
    )
    classes = TABLE["dose"] > 0
    classifier = MixtureClassifier(2, method="ml", random_state=0)
    classifier.fit(numbers, classes, sample_weight=0.5 + 4 * classes)
    unknown = classifier.predict_proba(np.full((1, 2), np.nan))[0, 1]
    assert unknown == pytest.approx(np.average(classes, weights=1 + 8 * classes), abs=1e-4)
    weighted = MixtureClassifier(2, random_state=0).fit(numbers, classes, sample_weight=COUNTS)
    repeated = MixtureClassifier(2, random_state=0).fit(
        numbers.repeat(COUNTS, 0), classes.repeat(COUNTS)
    )
    np.testing.assert_allclose(weighted.predict_proba(numbers), repeated.predict_proba(numbers))
    with pytest.raises(ValueError, match="sampler takes none"):
        MixtureClassifier(method="gibbs").fit(numbers, classes, sample_weight=COUNTS)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (COUNTS - 1, "is -1.0 in row"),
        (np.where(COUNTS, 1.0, np.nan), "is nan in row"),
        (COUNTS[1:], "one value for each"),
        (pd.Series(COUNTS)[::-1], "another index"),
        (0 * COUNTS, "Every sample_weight is zero"),
        (TABLE["kind"], "must hold numbers"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(mm.DataError, match=message):
        mm.fit_em(mm.specify(TABLE, **NUMBERS), sample_weight=weights)


def test_the_likelihood_with_covariates_is_scipys():
    fit = mm.fit_em(mm.specify(TABLE, covariates="dose", **NUMBERS), random_seed=0)
    intercept, slope = fit.membership()["estimate"]
    logs = log_softmax(np.outer(intercept + slope * TABLE["dose"], [0, 1]), axis=1)
    params = fit.params
    for (row, numbers), k in ((each, k) for each in TABLE[["x", "y"]].iterrows() for k in (0, 1)):
        seen = numbers.notna().to_numpy()
        if seen.any():
            normal = stats.multivariate_normal(params["mu"][k, seen], params["cov"][k, seen, seen])
            logs[row, k] += normal.logpdf(numbers[seen])
        if pd.notna(TABLE["kind"][row]):
            logs[row, k] += np.log(params["probs_kind"][k].sel(level_kind=TABLE["kind"][row]))
    np.testing.assert_allclose(fit.log_density(), logsumexp(logs, axis=1), atol=1e-9)


CONSTRAINED = {code: NUMBERS | {"covariance": code} for code in ("EII", "VII", "EEI", "VVI")}


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("name", MODELS | CONSTRAINED)
def test_plain_steps_never_fall_and_the_coefficients_end_at_a_peak(name, method):
    model = mm.specify(TABLE, covariates="dose", **(MODELS | CONSTRAINED)[name]).weighted(COUNTS)
    mixture = model.mixture
    source = model.dataset.source
    objective = Objective(method == "map", mixture.settings.get("covariance", "VVV"))

    def value(params):
        return source.expect(mixture, params).loglik[0] + objective.use_prior * mixture.log_prior(
            params
        )

    params = fitted_of(
        mm.fit_em(model, method=method, n_init=1, max_iter=1, random_seed=0)
    ).optimum.params
    values = []
    for _ in range(20):
        params, _ = mixture.maximise(source.expect(mixture, params), params, objective)
        values.append(value(params))
    assert np.diff(values).min() > -1e-8

    best = Climb(mixture, source, objective, params).run(500, 1e-12).point.params
    moves = {"coefficients": 0.01 * np.array([[1.0, -2.0], [0.0, 1.0]])}
    if "covariance" in mixture.settings:
        moves |= {"cov": 0.01 * best["cov"], "mu": 0.01}
    if "covariance" in mixture.settings and objective.use_prior:
        moves["shared_scale"] = 0.01 * best["shared_scale"]
    for parameter, move in moves.items():
        for sign in (-1, 1):
            assert value(best | {parameter: best[parameter] + sign * move}) < value(best) + 1e-9


@pytest.mark.parametrize("code", ["EII", "VII", "EEI", "VVI", "EEE", "VVV"])
def test_a_models_own_constraint_is_ems_and_the_samplers(code, tmp_path):
    model = mm.specify(TABLE, covariance=code, **NUMBERS)
    fit = mm.fit_em(model, random_seed=0)
    same = mm.fit_em(mm.specify(TABLE, **NUMBERS), covariance=code, random_seed=0)
    assert (fit.covariance, fit.bic) == (code, pytest.approx(same.bic))
    posterior = mm.sample(
        model, draws=100, tune=50, chains=1, init=same, progressbar=False, random_seed=0
    )
    posterior.save(tmp_path / "fit.nc")
    cov = mm.load(tmp_path / "fit.nc").idata["posterior"]["cov"].to_numpy()[0]
    assert (cov[..., 0, 1] == 0).all() == (code[2] == "I")
    assert np.allclose(cov[..., 0, 0], cov[..., 1, 1]) == (code[1] == "I")
    assert np.allclose(cov[:, 0], cov[:, 1]) == (code[0] == "E")


def test_other_constraints_are_refused():
    with pytest.raises(ValueError, match="only EM can fit it"):
        mm.specify(TABLE, covariance="VEV", **NUMBERS)
    with pytest.raises(ValueError, match="needs the default prior"):
        mm.specify(TABLE, covariance="EEE", prior=mm.AdaptivePrior(), **NUMBERS)
    with pytest.raises(ValueError, match="was built with covariance='EEE'"):
        mm.fit_em(mm.specify(TABLE, covariance="tied", **NUMBERS), covariance="VVV")
