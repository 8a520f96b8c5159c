"""The default imputer on flags, ratings, categories, and columns that others decide."""

import _thread
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mixmodels as mm
from mixmodels.imputation.reweighting import Reweighting
from mixmodels.inference.threads import take_turns
from mixmodels.sklearn import MixtureImputer

pytestmark = pytest.mark.filterwarnings("error")
N = 600


def fault(name):
    return pd.read_csv(Path(__file__).parents[1] / "faults" / f"{name}.csv")


def holed(table, rate=0.2, columns=None):
    return mm.ampute(table, rate, columns=columns or list(table), random_seed=99)


def drawn(tables, table, column):
    return np.concatenate([each[column][table[column].isna()] for each in tables])


def slopes(inputs, outcome):
    return np.linalg.lstsq(np.column_stack([inputs, np.ones(len(outcome))]), outcome)[0][:-1]


def test_effects_of_flags_keep_their_size():
    """Only the outcome has gaps, so the complete rows' fit is the target."""
    table, formula = fault("yes_no_effects"), "score ~ flag_a + flag_b + flag_c + flag_d + flag_e"
    pooled = mm.impute_multiple(table, m=40, random_seed=0).pool(
        lambda each: smf.ols(formula, each).fit()
    )
    # The mean of five slopes has an sd of 0.04 between tables.
    target = smf.ols(formula, table).fit().params[1:].mean()
    assert pooled["estimate"][1:].mean() == pytest.approx(target, abs=4 * 0.04 / np.sqrt(40))

    # Weak effects are nearly normal. These strong ones lose about 8% without the reweighting.
    rng = np.random.default_rng(0)
    flags = 1.0 * (rng.random((N, 5)) < 0.3)
    score = 2 * flags.sum(1) + rng.normal(size=N)
    half = N // 2
    target = slopes(flags[:half], score[:half]).mean()
    score[half:] = np.nan
    tables = mm.impute_multiple(np.column_stack([flags, score]), m=40, random_seed=0)
    estimate = np.mean([slopes(flags, filled[:, -1]) for filled in tables])
    sd_between_tables = np.sqrt((1 / half - 1 / N) / (0.3 * 0.7) / 5)
    shrinkage = 0.025 * target  # which the priors are allowed
    assert estimate == pytest.approx(target, abs=shrinkage + 4 * sd_between_tables / np.sqrt(40))


@pytest.mark.once
def test_an_interaction_keeps_its_size(monkeypatch):
    n_tables = 12
    m = 9

    def interaction(table):
        return slopes(np.column_stack([table.a * table.x, table.a, table.x]), table.y)[0]

    def pooled(imputer, seed):
        tables = imputer.impute_multiple(m=m, random_seed=seed)
        return np.mean([interaction(filled) for filled in tables])

    rng = np.random.default_rng(0)
    lost = []
    regained = []
    for seed in range(n_tables):
        x, noise = rng.normal(size=(2, N))
        a = 1.0 * (rng.random(N) < 0.5)
        truth = pd.DataFrame({"x": x, "a": a, "y": 0.5 * x + a * x + noise})
        table = mm.ampute(truth, 0.3, columns=["x", "a"], random_seed=100 + seed)
        imputer = mm.fit_imputer(table, random_seed=seed)
        estimate = pooled(imputer, seed)
        lost.append(interaction(truth) - estimate)
        with monkeypatch.context() as patch:
            patch.setattr(Reweighting, "choose", lambda *_: None)
            regained.append(estimate - pooled(imputer, seed))
    # The full table's estimate has a variance of 4 / N. Half the rows have a gap and keep about a
    # fifth of their information, so the variance between imputations is two thirds of that.
    between = 2 / 3 * 4 / N
    assert abs(np.mean(lost)) < 3 * np.sqrt(between * (1 + 1 / m) / n_tables)
    # The mixture alone is not far outside that limit. Its own draws are a sharper comparison.
    assert np.mean(regained) > 4 * np.sqrt(2 * between / m / n_tables)


def test_ratings_take_only_their_scale():
    table = fault("ratings")
    tables = mm.impute_multiple(table, m=5, random_seed=0)
    assert set(tables.kinds.values()) == {"rating of 5 values, from 1 to 5"}
    assert all(set(drawn(tables, table, name)) == {1, 2, 3, 4, 5} for name in table)


def test_draws_pile_up_on_a_ceiling():
    table = fault("ceiling")
    percent = drawn(mm.impute_multiple(table, random_seed=0), table, "percent")
    assert percent.max() == 100
    assert (percent == 100).mean() == pytest.approx(0.22, abs=0.04)


@pytest.fixture(scope="module")
def varied():
    rng = np.random.default_rng(0)
    z = rng.normal(size=N) + 0.7 * rng.normal(size=(10, N))
    table = {
        "length": z[0],
        "owns": np.where(z[1] > 0, 2, 7),
        "stars": np.digitize(z[2], [-1, 0, 1]) + 1,
        "visits": rng.poisson(np.exp(0.6 * z[3])),
        "town": np.array([f"t{i}" for i in rng.permutation(40)])[
            np.rint(5 * z[4]).astype(int) % 40
        ],
        "spent": np.exp(z[5]) * (z[5] > 0),
        "price": 4.99 + 5 * np.rint(30 + 6 * z[6]),
        "size": pd.Categorical.from_codes(np.digitize(z[7], [-0.5, 0.5]), [*"SML"], ordered=True),
        "wealth": np.exp(z[8]),
    }
    return holed(pd.DataFrame(table).round({"price": 2}))


@pytest.mark.once
def test_kinds_are_found_and_drawn_alike(varied):
    tables = mm.impute_multiple(varied, m=5, random_seed=0)
    assert (
        tables.kinds
        == tables[:2].kinds
        == {
            "length": "number",
            "owns": "flag",
            "stars": "rating of 4 values, from 1 to 4",
            "visits": "count",
            "town": f"category of {varied['town'].nunique()} levels",
            "spent": "skewed amount with many zeros",
            "price": "number with steps of 5",
            "size": "ordered category of 3 levels",
            "wealth": "skewed amount",
        }
    )
    assert set(drawn(tables, varied, "owns")) == {2, 7}
    assert set(np.rint(100 * drawn(tables, varied, "price")) % 500) == {499}
    assert (drawn(tables, varied, "spent") == 0).mean() == pytest.approx(0.5, abs=0.12)
    assert not np.isin(drawn(tables, varied, "length"), varied["length"]).any()
    filled = mm.impute(varied, random_seed=0)
    assert filled.attrs["kinds"] == tables.kinds
    assert set(filled["owns"]) == {2, 7}


@pytest.mark.usefixtures("short_chains")
def test_options_overrule_what_is_found(varied):
    options = {"categorical": ["stars", "size"], "ordinal": "visits", "random_seed": 0}
    kinds = mm.impute(varied, **options).attrs["kinds"]
    assert (kinds["stars"], kinds["size"]) == ("category of 4 levels", "category of 3 levels")
    assert kinds["visits"].startswith("ordered category")
    table = fault("ceiling")
    assert "ceiling" not in mm.impute(table, bounds={"percent": (0, 120)}).attrs["kinds"]["percent"]


def test_draws_pass_the_observed_range_when_gaps_favour_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    table = pd.DataFrame({"x": x, "y": np.where(x < 1, x + 0.3 * rng.normal(size=N), np.nan)})
    with pytest.warns(mm.DataWarning, match="'y' is never observed where 'x' is above"):
        y = drawn(mm.impute_multiple(table, m=9, random_seed=0), table, "y")
    assert y.mean() == pytest.approx(x[x >= 1].mean(), abs=0.25)
    assert (y > table["y"].max()).mean() > 0.15


def test_many_levels_inform_a_number():
    rng = np.random.default_rng(0)
    codes, effects = rng.integers(100, size=2000), rng.normal(0, 2, 100)
    truth = pd.DataFrame(
        {"shop": [f"s{code}" for code in codes], "y": effects[codes] + rng.normal(size=2000)}
    )
    table = holed(truth, columns=["y"])
    errors = (mm.impute(table, random_seed=0)["y"] - truth["y"])[table["y"].isna()]
    assert np.sqrt((errors**2).mean()) < 1.15  # each shop's own mean would give 1.03


def decided(table):
    return table.assign(
        band=pd.cut(table["age"], [0, 30, 45, 60, 200], right=False).astype(str),
        earns=1.0 * (table["income"] > 0),
        shape=table["species"].map(dict(zip("abcdef", "xxyyzx", strict=True))),
    )


@pytest.mark.once
def test_decided_columns_agree():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2, N))
    free = {"age": np.clip(48 + 14 * z[0], 1, None), "income": np.exp(z.sum(0)) * (z[1] > -0.5)}
    table = holed(decided(pd.DataFrame(free | {"species": rng.choice([*"abcdef"], N)})), 0.3)
    tables = mm.impute_multiple(table, m=4, random_seed=0)
    for filled in (mm.impute(table, random_seed=0), *tables):
        pd.testing.assert_frame_equal(filled, decided(filled), check_dtype=False)
    assert tables.kinds["shape"] == "category of 3 levels, decided by 'species'"
    assert tables.kinds["earns"] == "flag, decided by 'income'"


def test_exclusive_answers_stay_so_and_mere_association_is_no_rule():
    rng = np.random.default_rng(0)
    cover = rng.integers(3, size=N)
    truth = pd.DataFrame(
        {"private": cover == 0, "free": cover == 1, "like": (cover == 0) ^ (rng.random(N) < 0.1)}
    )
    table = holed(truth * 1.0, 0.3)
    for each in mm.impute_multiple(table, m=3, random_seed=0):
        assert (each["private"] + each["free"]).max() == 1
        assert (each["like"] != each["private"])[table["like"].isna()].mean() > 0.02


def test_an_answer_that_implies_another_is_never_drawn_without_it():
    """Exclusive answers are modelled as one category. These are not, and so need a rule."""
    rng = np.random.default_rng(0)
    drives = rng.random(N) < 0.5
    truth = pd.DataFrame({"drives": drives, "commutes": drives & (rng.random(N) < 0.6)})
    for filled in mm.impute_multiple(holed(truth * 1.0, 0.3), m=9, random_seed=0):
        assert (filled["commutes"] <= filled["drives"]).all()


@pytest.mark.usefixtures("short_chains")
def test_unseen_rows_disturb_nothing(varied):
    imputer = MixtureImputer(random_state=0).fit(varied)
    odd = varied[:2].assign(length=[1e9, -40], stars=[9, 2.5], spent=[-3, np.nan], town="elsewhere")
    with pytest.warns(mm.DataWarning, match="has not seen"):
        both = imputer.transform(pd.concat([odd, varied[:50]]))
    pd.testing.assert_frame_equal(both[2:], imputer.transform(varied[:50]), check_dtype=False)
    assert both.notna().all().all()
    assert both["stars"][:2].tolist() == [9, 2.5]


def test_a_large_table_is_fitted_on_samples(monkeypatch):
    monkeypatch.setattr("mixmodels.tables.sampling.SAMPLE_ROWS", 1000)
    monkeypatch.setattr("mixmodels.imputation.budget._MOST_ROWS", 400)
    x, noise = np.random.default_rng(0).normal(size=(2, 10_000))
    table = pd.DataFrame(
        {"x": x, "y": x + 0.2 * noise, "side": np.where(noise[::-1] > x, "up", "down")}
    )
    table.loc[7, "side"], table.loc[1::2, "y"] = "rare", np.nan  # which an even stride would miss
    filled = mm.impute(table, random_seed=0)
    assert filled.attrs["kinds"]["side"] == "category of 3 levels"
    assert (filled["y"] - x)[1::2].std() < 0.05


@pytest.mark.usefixtures("short_chains")
def test_a_seed_repeats_on_any_number_of_cores(varied, monkeypatch):
    tables = mm.impute_multiple(varied, m=3, random_seed=0).to_long()
    monkeypatch.setattr("mixmodels.inference.threads.available_cores", lambda: 1)
    assert mm.impute_multiple(varied, m=3, random_seed=0).to_long().equals(tables)


@pytest.mark.parametrize("wanted", [True, False])
def test_progress_bar(wanted, capsys, monkeypatch):
    monkeypatch.setattr("mixmodels.inference.progress._QUIET_SECONDS", 0)
    mm.impute_multiple(fault("ceiling"), m=1, progressbar=wanted)
    said = capsys.readouterr().err
    assert "Fitting" in said and "Drawing" in said if wanted else not said


def test_an_interrupt_stops_every_thread():
    steps = []

    def endless():
        while True:
            yield time.sleep(0.001)

    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        take_turns([endless() for _ in range(5)], steps.append)
    count = len(steps)
    time.sleep(0.1)
    assert len(steps) == count > 0
