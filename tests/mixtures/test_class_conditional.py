import numpy as np
import pandas as pd
import pytest

import mixmodels as mm
from benchmarks.designs import five_component_design

QUIET = {"draws": 300, "tune": 300, "chains": 2, "progressbar": False, "random_seed": 0}
IRIS = mm.datasets.load("iris")


def classifier(table, target, n_components):
    return mm.specify(table, "class_conditional", target=target, n_components=n_components)


def test_pima_is_classified_from_incomplete_rows():
    train, test = mm.datasets.load("pima_train"), mm.datasets.load("pima_test")
    posterior = mm.sample(classifier(train, "type", 3), **QUIET)
    assert (posterior.predict(test) != test["type"]).mean() <= 0.26


def test_five_components_come_near_the_bayes_error():
    rng, errors = np.random.default_rng(0), []
    for _ in range(8):
        train, test = five_component_design(250, rng, 0.5), five_component_design(2000, rng, 0.0)
        errors.append(
            (
                mm.sample(classifier(train, "label", 5), **QUIET).predict(test) != test["label"]
            ).mean()
        )
    assert np.mean(errors) < 0.084 + 0.02


@pytest.mark.parametrize("dtype", ["str", "int64", "Int64", "float64", "category"])
def test_labels_keep_their_type_and_unlabelled_rows_are_classified(dtype):
    labels = (
        IRIS["species"] if dtype in ("str", "category") else pd.Series(np.repeat([7, 3, 5], 50))
    )
    labels = labels.astype(dtype)
    known = labels if dtype == "int64" else labels.where(np.arange(150) % 5 == 0)
    fit = mm.fit_em(
        classifier(IRIS.assign(species=known), "species", 3), method="map", random_seed=0
    )
    for found in (fit.predict(), fit.impute()["species"]):
        assert found.dtype == labels.dtype
        assert (found == labels).mean() > 0.93
    assert list(fit.predict_proba().columns) == sorted(set(labels))


def test_the_class_informs_imputation_and_density_but_not_prediction():
    fit = mm.fit_em(classifier(IRIS, "species", 3), random_seed=0)
    rows = pd.DataFrame(
        {"sepal_width": 3.1, "species": ["setosa", "versicolor", "virginica", None]}
    )
    rows = rows.reindex(columns=IRIS.columns)
    assert fit.impute(rows)["petal_length"][:3].round().tolist() == [1, 5, 6]
    probabilities, density = fit.predict_proba(rows).to_numpy(), np.exp(fit.log_density(rows))
    np.testing.assert_allclose(probabilities, np.tile(density[:3] / density[3], (4, 1)))


@pytest.mark.parametrize("are_alike", [True, False])
def test_the_default_prior_learns_how_alike_the_classes_are(are_alike):
    rng = np.random.default_rng(0)
    labels, roots = rng.integers(3, size=300), rng.normal(size=(3, 10, 10))
    rows = np.einsum("nij,nj->ni", roots[labels * (not are_alike)], rng.normal(size=(300, 10)))
    table = mm.ampute(pd.DataFrame(rows + rng.normal(0, 0.5, (3, 10))[labels]), 0.3, random_seed=1)
    df = classifier(table.assign(label=labels), "label", 3).mixture.prior.df
    assert df > 100 if are_alike else df < 50
