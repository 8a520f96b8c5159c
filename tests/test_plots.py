"""The pictures show the numbers that the fits give."""

from dataclasses import replace
from functools import cache

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import find_peaks

import mixmodels as mm
from mixmodels import plots
from mixmodels.plots.style import IMPUTED, OBSERVED
from mixmodels.results.fit import fitted_of

# The first name is not valid as matplotlib's mathematics, so drawing it unescaped raises.
X, Y, KIND = "$x_{ in $", "waiting", "kind"
DATA = mm.datasets.load("faithful").set_axis([X, Y], axis=1).astype(float)
DATA[KIND] = np.where(DATA[X] > 3, "long", "$short^$")
DATA = DATA.mask(np.random.default_rng(0).random(DATA.shape) < 0.15).set_axis(DATA.index + 100)
DATA.loc[100] = np.nan
DATA.loc[101] = [np.nan, 67, np.nan]
NUMBERS = DATA[[X, Y]]

MODELS = ["gaussian_mixture", "cluster_weighted", "class_conditional", "skew_normal_mixture"]
SAMPLING = {"draws": 50, "tune": 100, "chains": 2, "progressbar": False, "random_seed": 0}

pytestmark = pytest.mark.filterwarnings("ignore::mixmodels.FitWarning")


@cache
def fitted(model="gaussian_mixture", sampled=False):
    role = "target" if model == "class_conditional" else "categorical"
    specification = mm.specify(DATA, model, n_components=2, **{role: KIND})
    if sampled:
        return mm.sample(specification, **SAMPLING)
    return mm.fit_em(specification, n_init=2, tol=1e-6, random_seed=0)


@pytest.fixture(params=[(model, sampled) for model in MODELS for sampled in (False, True)], ids=str)
def fit(request):
    return fitted(*request.param)


@pytest.fixture(autouse=True)
def render_and_close():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


def rows_at(points):
    return pd.DataFrame(points, columns=[X, Y]).assign(**{KIND: None})


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_missing_pattern_counts_rows_and_cells():
    table = np.array([[1, 2], [np.nan, 2], [np.nan, 3], [np.nan, 4], [1, 5], [np.nan, np.nan]])
    ax = plots.missing_pattern(table)
    assert_array_equal(ax.collections[0].get_array(), [[1, 0], [0, 0], [1, 1]])
    assert texts(ax.get_yticklabels()) == ["3", "2", "1"]
    assert texts(ax.get_xticklabels()) == ["0 (4)", "1 (1)"]
    assert (
        plots.missing_pattern(table, max_patterns=1).get_title() == "1 of 3 patterns, 50% of rows"
    )


def test_pairs_separates_observed_from_imputed(fit):
    filled, gaps = fit.impute(), NUMBERS.isna().any(axis=1)
    diagonal, panel, _ = plots.pairs(fit, imputed=filled).axes
    for dots, rows, colour in zip(
        panel.collections, (~gaps, gaps), (OBSERVED, IMPUTED), strict=True
    ):
        assert_allclose(dots.get_offsets(), filled.loc[rows, [X, Y]])
        assert to_hex(dots.get_facecolor()[0]) == colour.lower()
    assert len(panel.patches) == 2
    grid, heights = diagonal.lines[0].get_data()
    assert_allclose(heights, np.exp(fit.log_density(rows_at(np.c_[grid, grid * np.nan]))))


def test_ellipses_hold_95_percent_of_their_components():
    params = fitted().params
    panel = plots.pairs(fitted(), columns=[Y, X]).axes[1]
    for patch, mu, cov in zip(panel.patches, params["mu"].data, params["cov"].data, strict=True):
        gap = patch.get_xy()[:, ::-1] - mu
        assert_allclose((gap @ np.linalg.inv(cov) * gap).sum(1), 5.9915, rtol=1e-4)


def test_pairs_of_an_array_with_each_overlay():
    estimate = mm.fit_em(mm.specify(NUMBERS.to_numpy(), n_components=2), random_seed=0)
    bare, ringed = (plots.pairs(estimate, overlay=each).axes[1] for each in (None, "contours"))
    assert (len(bare.collections), len(bare.patches), len(ringed.collections)) == (2, 0, 3)
    assert np.isfinite(np.asarray(bare.collections[1].get_offsets())).all()
    assert (bare.get_ylabel(), len(plots.pairs(estimate, columns=1).axes)) == ("1", 1)


def test_contours_follow_the_density_and_enclose_their_mass(fit):
    ax = plt.subplots()[1]
    assert plots.density(fit, X, Y, ax=ax) is ax
    contours = ax.collections[-1]
    heights = np.exp(fit.log_density(rows_at(fit.simulate(2000, 0)[[X, Y]])))
    # A panel may average only 20 draws, whose densities vary by about 30% in the tails.
    tolerance = 0.2 if isinstance(fit, mm.Posterior) else 0.02
    for level, lines, mass in zip(contours.levels, contours.allsegs, (0.95, 0.8, 0.5), strict=True):
        on_line = np.exp(fit.log_density(rows_at(np.concatenate(lines))))
        assert np.median(on_line) == pytest.approx(level, rel=tolerance)
        assert (heights > level).mean() == pytest.approx(mass, abs=0.045)


def test_cell_density_has_unit_area_and_the_imputed_mean(fit):
    grid, heights = plots.cell(fit, 101, X).lines[0].get_data()
    assert np.trapezoid(heights, grid) == pytest.approx(1, abs=0.005)
    assert np.trapezoid(grid * heights, grid) == pytest.approx(fit.impute().loc[101, X], abs=0.01)


def test_cell_shows_both_modes():
    grid, heights = plots.cell(fitted(), 100, X).lines[0].get_data()
    modes = grid[find_peaks(heights)[0]]
    assert_allclose(modes, np.sort(fitted().params["mu"][:, 0]), atol=0.02)


def test_wide_skew_normal_cell_is_a_histogram_of_draws():
    data = mm.datasets.load("iris").iloc[:, :4].to_numpy(copy=True)
    data[0, 2] = np.nan
    posterior = mm.sample(mm.specify(data, "skew_normal_mixture", n_components=2), **SAMPLING)
    bars = plots.cell(posterior, 0, 2).patches
    mean = sum(bar.get_center()[0] * bar.get_height() * bar.get_width() for bar in bars)
    assert mean == pytest.approx(posterior.impute()[0, 2], abs=0.03)


@pytest.mark.parametrize("sampled", [False, True])
def test_categorical_cell_has_a_bar_for_each_level(sampled):
    classifier = fitted("class_conditional", sampled)
    bars = plots.cell(classifier, 101, KIND).patches
    assert_allclose([bar.get_height() for bar in bars], classifier.predict_proba().loc[101])


def test_extended_models_cells_come_from_its_stored_draws():
    posterior = fitted(sampled=True)
    draws = fitted_of(posterior).draws
    codes = np.zeros((*draws.loglik.shape, DATA[KIND].isna().sum()), int)
    codes[0, :10, 1] = 1
    moved = replace(draws, hidden=draws.hidden._replace(cells=draws.hidden.cells + 5, codes=codes))
    extended = mm.Posterior(replace(fitted_of(posterior), draws=moved, is_extended=True))
    mean = plots.cell(extended, 101, X).lines[0].get_xdata()[0]
    assert mean == pytest.approx(extended.impute().loc[101, X])
    assert mean > DATA[X].max()
    assert [bar.get_height() for bar in plots.cell(extended, 101, KIND).patches] == [0.9, 0.1]


@pytest.mark.parametrize("sampled", [False, True])
def test_decision_boundary_is_where_classes_tie(sampled):
    classifier = fitted("class_conditional", sampled)
    ax = plots.decision_boundary(classifier, y=X)
    line = np.concatenate(ax.collections[0].allsegs[0])[:, ::-1]
    assert_allclose(classifier.predict_proba(rows_at(line)), 0.5, atol=0.02)
    assert ax.get_xlabel() == Y
    assert texts(ax.get_legend().get_texts()) == [r"\$short^\$", "long", "unlabelled"]


def test_decision_boundary_of_one_column_shows_probabilities():
    model = mm.specify(DATA[[Y, KIND]], "class_conditional", n_components=2, target=KIND)
    classifier = mm.fit_em(model, random_seed=0)
    grid, shares = plots.decision_boundary(classifier).lines[1].get_data()
    assert_allclose(shares, classifier.predict_proba(pd.DataFrame({Y: grid}))["long"])


def test_criterion_has_a_line_for_each_family_and_skips_degenerate_fits():
    options = {"covariance": ["EEE", "VVV"], "n_init": 2, "progressbar": False, "random_seed": 0}
    selection = mm.select(NUMBERS, n_components=[1, 2, 3], criterion="aic", **options)
    selection.table.loc[5, "degenerate"] = True
    ax, table = plots.criterion(selection), selection.table
    scores = table[:5].pivot(index="n_components", columns="covariance", values="aic")
    assert len(ax.lines) == 2
    for line in ax.lines:
        assert_allclose(line.get_xydata(), scores[line.get_label()].reset_index())
    assert_allclose(ax.collections[0].get_offsets(), table.loc[[0], ["n_components", "aic"]])


def test_history_is_the_objective_by_pass():
    passes, objective = plots.history(fitted()).lines[0].get_data()
    assert_array_equal(objective, fitted().history)
    assert (passes[0], passes[-1]) == (1, fitted().n_iter)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.cell(fit, 101, Y), "is observed in row 101"),
        (lambda fit: plots.cell(fit, 0, Y), "0 rows .* labelled 0"),
        (lambda fit: plots.cell(fit, 101, "z"), "not a column"),
        (lambda fit: plots.density(fit, X, KIND), "not a numeric column"),
        (lambda fit: plots.density(fit, X, X), "both"),
        (lambda fit: plots.pairs(fit, overlay="rings"), "overlay must be"),
        (lambda fit: plots.pairs(fit, imputed=DATA.head()), "has 5 rows"),
        (lambda fit: plots.missing_pattern(DATA.head(0)), "empty"),
        (plots.decision_boundary, "Only class_conditional"),
    ],
)
def test_bad_requests_are_explained_and_leave_no_figure(draw, message):
    with pytest.raises(ValueError, match=message):
        draw(fitted())
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("estimates", "marked"),
    [([0, 2, 3, 1.5, -0.5], [-1.5, 1.25]), ([-5, -4, -3, -2, -1.5], []), ([3, 2, 0.5, 2, 3], [0])],
)
def test_sensitivity_marks_where_the_interval_first_includes_zero(estimates, marked):
    index = pd.MultiIndex.from_product([range(-2, 3), ["Intercept", "x"]], names=["shift", "term"])
    middle = np.column_stack([np.full(5, 9.0), estimates]).ravel()
    pooled = pd.DataFrame({"estimate": middle, "ci_low": middle - 1, "ci_high": middle + 1}, index)
    ax = mm.plots.sensitivity(pooled)
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == marked
    assert ax.get_ylabel() == "x"


GAPS = DATA.isna()


@cache
def drawn():
    return mm.impute_multiple(DATA, m=4, progressbar=False, random_seed=0)


def stacked(incomplete, completed):
    """Imputations whose values the test chooses."""
    parts = [table.assign(**{".imp": n}) for n, table in enumerate([incomplete, *completed])]
    return mm.Imputations.from_long(pd.concat(parts))


def curve_means(ax):
    return [np.average(line.get_xdata(), weights=line.get_ydata()) for line in ax.lines]


def bar_heights(ax):
    return [[bar.get_height() for bar in bars] for bars in ax.containers]


def test_imputed_has_a_curve_for_the_observed_cells_and_for_each_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"full": 1.5, "x": np.append(rng.normal(size=200), [np.nan] * 50)})
    completed = [table.fillna({"x": pd.Series(rng.normal(mean, 1, 250))}) for mean in (3, 6)]
    (ax,) = plots.imputed(stacked(table, completed)).axes
    expected = [table["x"].mean(), *(frame["x"][200:].mean() for frame in completed)]
    assert_allclose(curve_means(ax), expected, atol=0.05)  # a step of the grid
    assert [to_hex(line.get_color()).upper() for line in ax.lines] == [OBSERVED, IMPUTED, IMPUTED]
    for line in ax.lines:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.01)
    assert ax.get_title() == "x: 50 imputed"


@pytest.mark.parametrize("levels", [["a", "b"], [False, True], [0.0, 1.0], [2.0, 10.0]], ids=str)
def test_imputed_shows_the_shares_of_levels(levels):
    low, high = levels
    table = pd.DataFrame({"x": [high, low, low, low, None, None]})
    completed = [pd.DataFrame({"x": [high, low, low, low, high, last]}) for last in levels]
    (ax,) = plots.imputed(stacked(table, completed)).axes
    assert_allclose(bar_heights(ax), [[0.75, 0.25], [0.25, 0.75]])
    assert_allclose(ax.collections[0].get_offsets()[:, 1], [0.5, 0.5, 0, 1])


def test_imputed_keeps_the_declared_order_of_levels():
    order = ["long", "$short^$"]
    estimate = mm.fit_em(mm.specify(DATA, n_components=1, categorical=KIND))
    tables = mm.impute_multiple(DATA, m=2, ordinal={KIND: order}, random_seed=0)
    (ax,) = plots.imputed(tables, columns=KIND).axes
    assert texts(ax.get_xticklabels()) == ["long", r"\$short^\$"]
    assert_allclose(bar_heights(ax)[0], DATA[KIND].value_counts(normalize=True)[order])
    assert len(plots.imputed(estimate).axes) == 3


def test_imputed_copes_with_many_columns_many_levels_and_an_outlier():
    complete = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 14))).add_prefix("x")
    complete["town"] = [f"town {row % 40}" for row in range(200)]
    complete.loc[199, "x13"] = 1e9
    tables = stacked(complete.mask(np.arange(200)[:, None] <= np.arange(15)), [complete] * 2)
    figure = plots.imputed(tables)
    assert figure.get_suptitle() == "The 12 of 15 columns with the most gaps"
    assert figure.axes[0].get_title() == "x3: 4 imputed"
    *_, outlying, towns = figure.axes
    assert outlying.get_xlim()[1] < 10
    assert texts(outlying.texts) == ["off the axis: 1"]
    assert texts(towns.get_xticklabels())[14:] == ["26 others"]
    assert_allclose(np.sum(bar_heights(towns), axis=1), 1)
    assert len(plots.imputed(tables, columns=["x0", "x1"]).axes) == 2


@pytest.mark.parametrize("as_text", [False, True])
def test_imputed_counts_censored_cells_as_imputed(as_text):
    waiting = mm.datasets.load("faithful")[[Y]].astype(float)
    is_censored = waiting[Y] <= 55
    if as_text:
        table, censored = waiting.astype(str).mask(is_censored, "<55"), [Y]
    else:
        table, censored = waiting.clip(lower=55), {Y: (55, None)}
    (ax,) = plots.imputed(mm.impute_multiple(table, m=2, censored=censored, random_seed=0)).axes
    count = is_censored.sum()
    assert ax.get_title() == f"waiting: {count} imputed\n({count} censored or coded)"
    observed, *imputed = curve_means(ax)
    assert observed == pytest.approx(waiting[Y][~is_censored].mean(), abs=0.5)
    assert max(imputed) < 55


@pytest.mark.parametrize("convert", [pl.from_pandas, pd.DataFrame.to_numpy])
def test_plots_of_tables_take_polars_and_arrays(convert):
    tables = drawn().imputer.impute_multiple(convert(DATA), m=2, random_seed=0)
    numbers, _, levels = plots.imputed(tables).axes
    assert curve_means(numbers)[0] == pytest.approx(DATA[X].mean(), abs=0.03)
    assert_allclose(bar_heights(levels)[0], DATA[KIND].value_counts(normalize=True).sort_index())
    assert len(plots.pairs(tables).axes) == 3


@pytest.mark.parametrize("plot", [plots.imputed, plots.pairs, plots.forest, plots.missing_pattern])
def test_plots_of_tables_need_the_incomplete_table_in_memory(plot):
    with pytest.raises(mm.DataError, match="as table 0"):
        plot(mm.Imputations.from_long(drawn().to_long(include_original=False)))
    with pytest.raises(mm.DataError, match="Dask"):
        plot(drawn().imputer.impute_multiple(dd.from_pandas(DATA, npartitions=2), m=2))
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda tables: plots.imputed(stacked(tables[0], [tables[0]])), "No cell"),
        (lambda tables: plots.imputed(tables[:0]), "no completed tables"),
        (lambda tables: plots.imputed(tables, columns="z"), "not a column"),
        (lambda tables: plots.imputed(tables, columns=[]), "have imputed cells"),
        (lambda tables: plots.trace(tables, var_names="mu"), "whose gaps the chains drew"),
        (lambda tables: plots.trace(mm.fit_imputer(tables[0], random_seed=0)), "no gaps"),
        (lambda tables: plots.cell(tables, 101, Y), "is observed in row 101"),
        (lambda tables: plots.forest(tables, var_names=KIND), "For levels"),
        (lambda tables: plots.pairs(tables, columns=[X, KIND]), "For levels"),
        (lambda tables: plots.pairs(tables, imputed=DATA.head()), "rows and columns"),
    ],
)
def test_bad_requests_about_tables_are_explained_and_leave_no_figure(draw, message):
    with pytest.raises(mm.DataError, match=message):
        draw(drawn())
    assert not plt.get_fignums()


def test_trace_shows_the_chains_that_drew_the_tables():
    cells = drawn().imputer.idata["posterior"]
    waiting, kind = cells[Y].to_numpy(), cells[KIND].to_numpy()
    axes = plots.trace(drawn(), var_names=[Y, KIND]).axes
    expected = waiting.mean(2), waiting.std(2, ddof=1), (kind == 0).mean(2), (kind == 1).mean(2)
    for ax, chains in zip(axes, expected, strict=True):
        assert_allclose([line.get_ydata() for line in ax.lines], chains)
    assert axes[3].get_title("left") == f"kind ({kind.shape[2]} cells): share of long"
    assert len(plots.trace(drawn().imputer).axes) == 6


def test_cell_and_forest_show_a_cells_values_over_the_tables():
    numbers = [table.loc[101, X] for table in drawn()]
    ax = plots.cell(drawn(), 101, X)
    assert ax.lines[0].get_xdata()[0] == pytest.approx(np.mean(numbers))
    assert ax.patches[0].get_x() == pytest.approx(min(numbers))
    share = np.mean([table.loc[100, KIND] == "long" for table in drawn()])
    assert_allclose(bar_heights(plots.cell(drawn(), 100, KIND)), [[1 - share, share]])
    ax = plots.forest(drawn(), var_names=Y)
    medians = np.median([table.loc[GAPS[Y], Y] for table in drawn()], axis=0)
    assert_allclose(ax.collections[-1].get_offsets()[:, 0], medians)
    assert texts(ax.get_yticklabels()) == [f"waiting[{row}]" for row in DATA.index[GAPS[Y]]]


@pytest.mark.parametrize("by_fit", [False, True])
def test_pairs_marks_the_imputed_rows_of_the_first_table(by_fit):
    tables = fitted().impute_multiple(m=2, random_seed=5) if by_fit else drawn()
    panel, has_gap = plots.pairs(tables).axes[1], GAPS[[X, Y]].any(axis=1)
    for dots, rows in zip(panel.collections, (~has_gap, has_gap), strict=True):
        assert_allclose(dots.get_offsets(), tables[0].loc[rows, [X, Y]])
    assert len(panel.patches) == (2 if by_fit else 0)


def test_a_fits_tables_for_new_rows_are_not_drawn_as_its_own():
    tables = fitted().impute_multiple(DATA[::-1], m=1, random_seed=0)
    dots = plots.pairs(tables).axes[1].collections[1]
    assert_allclose(dots.get_offsets(), tables[0].loc[GAPS[[X, Y]].any(axis=1), [X, Y]])
    with pytest.raises(TypeError, match="Pass the fit itself"):
        plots.density(tables, X, Y)


OF_TABLES = {"cell", "forest", "imputed", "missing_pattern", "pairs"}
# For each thing that a user may hold: how to make it, and the plots that draw it.
SOURCES = {
    "imputer": (lambda: drawn().imputer, {*OF_TABLES, "trace"}),
    "its tables": (drawn, {*OF_TABLES, "trace"}),
    "its member": (lambda: drawn().imputer.members[0], set()),
    "a member's tables": (lambda: drawn().imputer.members[0].impute_multiple(m=2), OF_TABLES),
    "long form": (lambda: mm.Imputations.from_long(drawn().to_long()), OF_TABLES),
    "an estimate's tables": (
        lambda: fitted("class_conditional").impute_multiple(m=2, random_seed=0),
        {*OF_TABLES, "density", "decision_boundary", "profiles", "history"},
    ),
    "a posterior's tables": (
        lambda: fitted("class_conditional", True).impute_multiple(m=2, random_seed=0),
        {*OF_TABLES, "density", "decision_boundary", "profiles", "trace", "loo_pit"},
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_plot_draws_a_source_or_says_what_to_pass(name):
    make, drawing = SOURCES[name]
    source = make()
    arguments = {"cell": (1 if name == "long form" else 101, X), "density": (X, Y)}
    for plot in plots.__all__:
        if plot in drawing:
            getattr(plots, plot)(source, *arguments.get(plot, ()))
            assert plt.get_fignums()
            plt.close("all")
        else:
            with pytest.raises(TypeError, match=rf"^{plot} (needs|cannot).* mm\.\w+"):
                getattr(plots, plot)(source, *arguments.get(plot, ()))
            assert not plt.get_fignums()
