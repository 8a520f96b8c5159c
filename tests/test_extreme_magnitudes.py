"""Whatever the magnitudes in a table, an answer is finite, or else a `DataError` says why not."""

from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixmodels as mm
from mixmodels.families.catalogue import MODELS, NUMERIC_MODELS
from mixmodels.inference.starts import Starts
from mixmodels.mixtures.capabilities import ExactCensoring
from mixmodels.mixtures.mixture import Mixture
from mixmodels.sklearn import MixtureImputer
from tests.example_tables import assert_completes

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::mixmodels.DataWarning", "ignore::mixmodels.FitWarning"
)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)

N_ROWS = 40
COLUMNS = ["a", "b", "c"]
CLUSTER = np.arange(N_ROWS) % 2
# What any refusal must offer, in one of these words.
REMEDY = ("Rescale", "replace it", "missing", "drop it", "Drop it", "mm.read_table")


def add_offset(values, column, size):
    values += min(size, 1e16)


def enlarge(values, column, size):
    values[:, column] *= size


def shrink(values, column, size):
    values[:, column] /= size


def span_magnitudes(values, column, size):
    values[:, column] = size ** np.sin(np.arange(len(values)))


def add_outlying_cell(values, column, size):
    values[0, column] = size


def add_outlying_row(values, column, size):
    values[0] = size * np.array([1.0, -2.0, 0.5])


def add_rows_of_codes(values, column, size):
    values[: column + 1] = size


def make_subnormal(values, column, size):
    values[1:, column] *= 1e-320
    values[0, column] = 1 / size


def nearly_duplicate(values, column, size):
    values[:, column] = values[:, column - 1] + values[:, column] / size


DISTORTIONS = st.tuples(
    st.sampled_from(
        [
            add_rows_of_codes,
            add_outlying_row,
            add_outlying_cell,
            span_magnitudes,
            nearly_duplicate,
            add_offset,
            enlarge,
            shrink,
            make_subnormal,
        ]
    ),
    st.integers(0, len(COLUMNS) - 1),
    # Sizes past 1e100 are mostly refused before any arithmetic, so they get fewer of the examples.
    st.sampled_from([1e9, 1e12, 1e15, 1e20, 1e30, 1e50, 1e80, 1e99, 1e160, 1e300]),
)


def two_clusters(distortions=(), seed=0):
    """Correlated columns with gaps, after the distortions. The first row is complete."""
    rng = np.random.default_rng(seed)
    shared = 4 * CLUSTER + rng.normal(size=N_ROWS)
    values = shared[:, None] + rng.normal(size=(N_ROWS, len(COLUMNS)))
    with np.errstate(over="ignore"):
        for distort, column, size in distortions:
            distort(values, column, size)
    values = np.nan_to_num(values)  # an overflow becomes the largest float
    values[1:][rng.random(values[1:].shape) < 0.15] = np.nan
    return pd.DataFrame(values, columns=COLUMNS)


@dataclass
class Case:
    """A table, some new rows, and the options that name its columns of intervals."""

    table: pd.DataFrame
    new_rows: pd.DataFrame
    options: dict


@st.composite
def extreme_cases(draw, intervals=()):
    distortions = draw(st.lists(DISTORTIONS, min_size=1, max_size=2))
    table = two_clusters(distortions, seed=draw(st.integers(0, 9)))
    new_rows = two_clusters([*distortions, draw(DISTORTIONS)], seed=10)[:6]
    if draw(st.integers(0, 3)) == 3:  # a sound fit, which first meets such values in new rows
        table = two_clusters()
    kind = draw(st.sampled_from([None, *intervals]))
    if kind == "censored":
        limit = table["a"].quantile(0.2, interpolation="lower")
        return Case(table, new_rows, {"censored": {"a": (limit, None)}})
    if kind == "ordinal":
        grade = pd.Series(CLUSTER + np.arange(N_ROWS) // 30).mask(np.arange(N_ROWS) % 7 == 3)
        return Case(table.assign(grade=grade), new_rows.assign(grade=grade), {"ordinal": "grade"})
    return Case(table, new_rows, {})


@contextmanager
def unless_refused():
    """Let a `DataError` end the block, if it offers a remedy."""
    try:
        yield
    except mm.DataError as error:
        assert any(words in str(error) for words in REMEDY), error


def assert_finite(values):
    assert np.isfinite(np.asarray(values, float)).all()


def assert_fills(filled, case, table):
    """Finite, and with the measured cells as they were."""
    assert_finite(filled)
    for label, (limit, _) in case.options.get("censored", {}).items():
        table = table.assign(**{label: table[label].where(table[label] > limit)})
    assert_completes(filled, table)


def assert_answers(fit, case, rows):
    with unless_refused():
        assert_fills(fit.impute(rows), case, rows)
    with unless_refused():
        assert_fills(fit.impute_multiple(rows, m=1, random_seed=0)[0], case, rows)
    with unless_refused():
        np.testing.assert_allclose(fit.predict_proba(rows).sum(axis=1), 1)
    with unless_refused():
        assert_finite(fit.log_density(rows))
    with unless_refused():
        assert_finite(fit.outlier_weights(rows))


def fit_model(table, model, method, n_components=2, **options):
    if MODELS[model].takes == "target":
        table = table.assign(cluster=CLUSTER)
        options["target"] = "cluster"
    specification = mm.specify(table, model, n_components=n_components, **options)
    if method == "gibbs":
        return mm.sample(
            specification, draws=2, tune=20, chains=1, thin=1, progressbar=False, random_seed=0
        )
    return mm.fit_em(specification, method=method, n_init=1, max_iter=15, random_seed=0)


def interval_kinds(model, method):
    if method == "gibbs":
        return ["censored", "ordinal"]
    return ["censored"] if issubclass(MODELS[model].family, ExactCensoring) else []


@pytest.mark.once
@pytest.mark.parametrize("method", ["ml", "map", "gibbs"])
@pytest.mark.parametrize("model", NUMERIC_MODELS)
@seeded
@given(data=st.data())
def test_a_model_answers_or_refuses(model, method, data):
    case = data.draw(extreme_cases(interval_kinds(model, method)))
    n_components = data.draw(st.integers(1, 3))
    with unless_refused():
        fit = fit_model(case.table, model, method, n_components, **case.options)
        assert_finite(fit.summary())
        assert_finite(fit.simulate(5, random_seed=0))
        if method != "gibbs":
            assert_finite([fit.loglik, *fit.history])
        assert_answers(fit, case, case.table)
        assert_answers(fit, case, case.new_rows)


@pytest.mark.parametrize("model", NUMERIC_MODELS)
@pytest.mark.parametrize(("offset", "unit"), [(1e15, 1.0), (0.0, 1e90), (0.0, 1e-90)])
def test_offsets_and_units_are_not_refused(model, offset, unit):
    """A refusal satisfies the property above, but these tables deserve the plain table's answer."""
    plain = (two_clusters() + offset) - offset  # with the same rounding
    expected = fit_model(plain, model, "ml", n_components=1).impute()[COLUMNS]
    table = plain * unit + offset
    assert_finite(fit_model(table, model, "gibbs").impute())
    filled = fit_model(table, model, "ml", n_components=1).impute()[COLUMNS]
    # Floats near 1e15 are an eighth apart, which rounds both the column's centre and the fill.
    tolerance = 2 * np.spacing(offset) + 1e-6
    np.testing.assert_allclose((filled - offset) / unit, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("model", ["gaussian_mixture", "cluster_weighted", "student_t_mixture"])
def test_a_row_of_codes_does_not_stop_a_chain(model):
    """Its component's covariance is singular but for rounding, which is no failure."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(100, 10)) + 3 * rng.normal(size=(100, 1))
    gaps = rng.random(truth.shape) < 0.1
    values = np.where(gaps, np.nan, truth)
    values[0] = 999_999_999
    gaps[0] = False
    specification = mm.specify(values, model, n_components=3)
    fit = mm.sample(specification, draws=20, tune=500, chains=1, progressbar=False, random_seed=0)
    # The median error is 0.7 under the true model, and 2.1 for a column's mean.
    assert np.median(np.abs(fit.impute() - truth)[gaps]) < 1.2


def test_a_failure_names_the_outlier():
    """The determinant of this table's covariance overflows."""
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(N_ROWS, 4)), columns=list("abcd"))
    table.loc[0] = [1e95, -2e96, 1e95, 1e95]
    with pytest.raises(mm.DataError, match=r"Column 'b' holds -2e\+96.*Mark such a value as"):
        fit_model(table, "gaussian_mixture", "ml", n_components=1)


def test_factors_fill_new_rows_that_have_no_interval():
    table = two_clusters()
    fit = fit_model(table, "factor_mixture", "gibbs", censored={"a": (0.0, None)})
    new_rows = pd.DataFrame({"a": [4.0], "b": [np.nan], "c": [4.0]})
    assert fit.impute(new_rows).loc[0, "b"] == pytest.approx(4.0, abs=1.5)


def spoil_starts(monkeypatch, is_spoilt):
    """Give some starts a covariance that is not positive definite."""
    make = Starts.make

    def make_spoilt(self, number, rng):
        start = make(self, number, rng)
        if is_spoilt(number):
            start["cov"][0] = 2.0 - np.eye(len(COLUMNS))
        return start

    monkeypatch.setattr(Starts, "make", make_spoilt)


def test_em_outlives_starts_that_fail(monkeypatch):
    model = mm.specify(two_clusters(), n_components=2)
    expected = mm.fit_em(model, method="map", random_seed=0).loglik
    spoil_starts(monkeypatch, lambda number: number % 5 != 4)
    assert mm.fit_em(model, method="map", random_seed=0).loglik == pytest.approx(expected, abs=1e-3)


def test_em_reports_that_all_starts_fail(monkeypatch):
    spoil_starts(monkeypatch, lambda number: True)
    with pytest.raises(mm.DataError, match="could not be factorised"):
        mm.fit_em(mm.specify(two_clusters(), n_components=2), random_seed=0)


def test_a_failure_in_lapack_is_reported(monkeypatch):
    monkeypatch.setattr(Mixture, "log_prior", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.raises(mm.DataError, match="could not be factorised"):
        fit_model(two_clusters(), "gaussian_mixture", "map")


def test_selection_outlives_a_candidate_that_fails(monkeypatch):
    maximise = Mixture.maximise

    def fail_with_two(self, *arguments):
        if self.n_components == 2:
            raise np.linalg.LinAlgError
        return maximise(self, *arguments)

    monkeypatch.setattr(Mixture, "maximise", fail_with_two)
    table = mm.select(
        two_clusters(), n_components=[1, 2], covariance="EEE", progressbar=False
    ).table
    assert table["status"].tolist() == ["ok", "failed"]


@pytest.mark.once
@settings(seeded, max_examples=60)
@given(case=extreme_cases(["censored", "ordinal"]), in_groups=st.booleans())
def test_the_default_imputer_answers_or_refuses(case, in_groups):
    table = case.table.assign(site=np.arange(N_ROWS) // 4)
    options = case.options | {"groups": "site" if in_groups else None, "random_seed": 0}
    with unless_refused():
        assert_fills(mm.impute(table, **options), case, table)
    with unless_refused():
        for drawn in mm.impute_multiple(table, m=3, **options):
            assert_fills(drawn, case, table)
    with unless_refused():
        imputer = MixtureImputer(random_state=0).fit(case.table)
        assert_finite(imputer.transform(case.new_rows))


def test_the_default_imputer_is_unmoved_by_a_huge_offset():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.normal(size=(300, 1)) + 0.5 * rng.normal(size=(300, 3))) + 1e15
    table = mm.ampute(truth, 0.1, random_seed=0)
    # The true model's error is 0.61, and that of a column's mean 1.1. A draw's is 1.41 times more.
    assert np.nanstd((mm.impute(table, random_seed=0) - truth)[table.isna()]) < 0.8
    for drawn in mm.impute_multiple(table, m=3, random_seed=0):
        assert np.nanstd((drawn - truth)[table.isna()]) < 1.2


def test_the_default_imputer_fills_a_column_that_spans_a_hundred_orders_of_magnitude():
    rng = np.random.default_rng(0)
    digits = np.clip(10 * rng.standard_t(3, 300) - 14, -74, 27)
    truth = pd.DataFrame({"digits": digits + rng.normal(size=300), "amount": 10.0**digits})
    table = mm.ampute(truth, 0.2, columns=["amount"], random_seed=0)
    for filled in [mm.impute(table, random_seed=0), *mm.impute_multiple(table, m=3, random_seed=0)]:
        misses = (np.log10(filled["amount"]) - digits)[table["amount"].isna()]
        assert np.median(np.abs(misses)) < 2  # the noise has an sd of 1, and the column one of 15
