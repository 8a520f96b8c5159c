"""The default classifier beside its peers, on six labelled tables with 30% of the cells hidden."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mixmodels as mm
from benchmarks.harness import parse, show
from mixmodels.arrays import Array
from mixmodels.sklearn import MixtureClassifier


def _bundled(name: str, target: str) -> tuple[Array, Array]:
    table = mm.datasets.load(name).drop(columns=["year", "index"], errors="ignore").dropna()
    return table.select_dtypes("number").to_numpy(float), pd.factorize(table[target])[0]


TABLES: dict[str, Callable[[], tuple[Array, Array]]] = {
    "iris": lambda: _bundled("iris", "species"),
    "crabs": lambda: _bundled("crabs", "group"),
    "penguins": lambda: _bundled("penguins", "species"),
    "pima": lambda: _bundled("pima_test", "type"),
    "wine": lambda: load_wine(return_X_y=True),
    "breast cancer": lambda: load_breast_cancer(return_X_y=True),
}
METHODS: dict[str, Any] = {
    "Ours": MixtureClassifier(random_state=0),
    "LDA": make_pipeline(SimpleImputer(), LinearDiscriminantAnalysis()),
    "QDA": make_pipeline(
        SimpleImputer(), StandardScaler(), QuadraticDiscriminantAnalysis(reg_param=0.01)
    ),
    "Boosting": HistGradientBoostingClassifier(),
}


def error(method: Any, X: Array, y: Array, seed: int) -> float:
    holed, folds = (
        mm.ampute(X, 0.3, random_seed=np.random.default_rng(seed)),
        StratifiedKFold(4, shuffle=True, random_state=seed),
    )
    return float((cross_val_predict(method, holed, y, cv=folds) != y).mean())


if __name__ == "__main__":
    quick, found = parse(__doc__).quick, {}
    for name in list(TABLES)[: 1 if quick else None]:
        X, y = TABLES[name]()
        found[name] = {
            label: np.mean([error(method, X, y, seed) for seed in range(1 if quick else 5)])
            for label, method in METHODS.items()
        }
    table = pd.DataFrame(found).T
    table.loc["Mean"] = table.mean()
    show(
        "Errors in four-fold cross-validation, over five patterns of gaps",
        table.map("{:.1%}".format).reset_index(names="Table").to_dict("records"),
    )
