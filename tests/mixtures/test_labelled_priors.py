"""A prior's values go to the columns whose labels they have."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mixmodels as mm
from mixmodels.families.catalogue import MODELS, NUMERIC_MODELS

IRIS = mm.datasets.load("iris")
COLUMNS = ["sepal_length", "sepal_width", "petal_length"]
TABLE = IRIS[COLUMNS]
VALUES = pd.Series([0.1, 0.2, 0.3], COLUMNS)
SHUFFLED = VALUES.iloc[[2, 0, 1]]
FIELDS = ("mean", "variance", "min_variance", "mean_sd", "skew_sd")


def prior_of(prior, table=TABLE, name="gaussian_mixture", **options):
    """As the family gets it."""
    return mm.specify(table, name, n_components=2, prior=prior, **options).mixture.prior


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name in NUMERIC_MODELS for kind in MODELS[name].priors]
)
def test_every_field_of_every_prior_is_matched_by_label(name, kind):
    names = [field for field in FIELDS if hasattr(kind, field)]
    options = {"target": "species"} if MODELS[name].takes == "target" else {}
    labelled, listed = (
        mm.specify(
            IRIS,
            name,
            n_components=2,
            columns=COLUMNS,
            prior=kind(**dict.fromkeys(names, values)),
            **options,
        ).mixture
        for values in (SHUFFLED, VALUES.tolist())
    )
    assert labelled.prior == listed.prior
    np.testing.assert_equal(tuple(labelled.family.prior), tuple(listed.family.prior))


@pytest.mark.parametrize(
    "mean",
    [
        SHUFFLED.to_dict(),
        SHUFFLED.to_frame(),
        SHUFFLED.to_frame().T,
        SHUFFLED.to_xarray(),
        pl.DataFrame(SHUFFLED.to_dict()),
        pd.Series(VALUES.tolist()),
    ],
    ids=["dict", "column", "row", "xarray", "polars", "no labels"],
)
def test_other_containers(mean):
    prior = mm.HierarchicalPrior(mean=mean)
    assert prior_of(prior).mean == (0.1, 0.2, 0.3)
    assert hash(replace(prior)) == hash(prior)


def test_one_prior_serves_any_choice_of_columns():
    prior = mm.HierarchicalPrior(mean=VALUES)
    assert prior_of(prior, columns=["petal_length", "sepal_length"]).mean == (0.3, 0.1)


@pytest.mark.parametrize("labels", [[2, 0, 1], [("a", 1), ("a", 0), ("b", 0)], ["b", "a", "a"]])
def test_labels_need_not_be_distinct_text(labels):
    table = TABLE.set_axis(pd.Index(labels), axis=1)
    prior = mm.HierarchicalPrior(mean=table.mean().iloc[[1, 2, 0]])
    assert prior_of(prior, table).mean == tuple(table.mean())


def test_an_array_has_no_names_to_match():
    assert prior_of(mm.HierarchicalPrior(mean=VALUES), TABLE.to_numpy()).mean == (0.1, 0.2, 0.3)


def test_columns_of_levels_are_matched_too():
    table = IRIS[["sepal_length", "species"]].assign(odd=np.arange(150) % 2)
    counts = mm.HierarchicalPrior(level_count={"odd": 5, "species": 2})
    assert prior_of(counts, table, categorical=["species", "odd"]).level_count == (2, 5)
    means = {"species[versicolor]": 2, "odd": 3, "species[setosa]": 1, "sepal_length": 6}
    assert prior_of(mm.HierarchicalPrior(mean=means), table, nominal="species").mean == (6, 1, 2, 3)


def test_a_correlation_matrix_is_matched_on_both_sides():
    matrix = TABLE.corr()
    shuffled = matrix.iloc[[1, 2, 0], [2, 0, 1]]
    without_row_labels = pl.from_pandas(TABLE[SHUFFLED.index].corr())
    for given in (shuffled, shuffled.to_dict(), without_row_labels):
        prior = prior_of(mm.NormalInverseWishartPrior(correlation=given))
        np.testing.assert_allclose(prior.correlation, matrix)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"mean": VALUES[:2]}, r"mean lacks \['petal_length'\]"),
        ({"mean": VALUES.rename({"sepal_width": "w"})}, r"labels \['w'\] and lacks \['sepal_width"),
        ({"variance": {**VALUES, "w": 1}}, r"variance has unknown or repeated labels \['w'\]"),
        ({"mean": VALUES.iloc[[0, 1, 2, 2]]}, r"repeated labels \['petal_length'\]"),
        ({"mean": {}}, "mean lacks"),
        ({"mean": {"sepal_width": "wide"}}, "one number for each label"),
        ({"variance": -VALUES}, "positive and finite"),
        ({"variance": TABLE.cov()}, "not a table of shape"),
        ({"df": VALUES}, "df must be one number"),
        ({"correlation": TABLE.corr().iloc[:2, :2]}, r"correlation lacks \['petal_length'\]"),
        ({"correlation": TABLE.corr().rename({"sepal_width": "w"})}, "same labels on its rows"),
    ],
)
def test_bad_labels_are_named(fields, message):
    with pytest.raises(ValueError, match=message):
        prior_of(mm.NormalInverseWishartPrior(**fields))


def test_a_fit_obeys_its_labelled_prior_and_is_saved_with_it(tmp_path):
    prior = mm.NormalInverseWishartPrior(
        mean=SHUFFLED, shrinkage=len(TABLE), correlation=TABLE[SHUFFLED.index].corr()
    )
    fit = mm.fit_em(mm.specify(TABLE, n_components=1, prior=prior), method="map")
    # The prior's mean is worth as many rows as the table has, so the estimate lies halfway.
    np.testing.assert_allclose(fit.params["mu"][0], (VALUES + TABLE.mean()) / 2, rtol=1e-6)

    fit.save(tmp_path / "fit.nc")
    gaps = mm.ampute(TABLE, 0.2, random_seed=0)
    saved, loaded = (
        estimate.impute_multiple(gaps, m=2, random_seed=0).to_long()
        for estimate in (fit, mm.load(tmp_path / "fit.nc"))
    )
    pd.testing.assert_frame_equal(loaded, saved)
