"""Writes stepmix.json. Run it in this folder, with the `stepmix` package installed."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import stepmix
from stepmix.stepmix import StepMix

DATA = Path(__file__).parents[2] / "mixmodels" / "datasets"
CASES = {
    "pbc": (["ascites", "hepato", "spiders", "stage", "sex"], ["age", "albumin"], "bili", 2),
    "spending": (
        ["environment", "health", "education", "welfare", "crime", "defence"],
        ["age", "school_years"],
        "conservatism",
        3,
    ),
}


def item_probabilities(model, codes):
    """(levels of all items, classes)"""
    n_levels = codes.max().astype(int) + 1
    padded = model.get_parameters()["measurement"]["pis"].reshape(
        model.n_components, len(n_levels), -1
    )
    return np.hstack([padded[:, item, :count] for item, count in enumerate(n_levels)]).T.tolist()


def values(name, items, covariates, outcome, n_components):
    table = pd.read_csv(DATA / f"{name}.csv").dropna(subset=[*covariates, outcome])
    codes = table[items].apply(lambda item: pd.factorize(item, sort=True)[0]).replace(-1, np.nan)
    options = {"n_components": n_components, "measurement": "categorical_nan", "n_init": 5}
    options |= {"abs_tol": 1e-13, "max_iter": 5000, "random_state": 0, "progress_bar": 0}
    plain = StepMix(**options, n_steps=3, correction="BCH", structural="gaussian_diag")
    plain.fit(codes, table[[outcome]])
    joint = StepMix(**options, structural="covariate").fit(codes, table[covariates])
    return {
        "items": items,
        "covariates": covariates,
        "outcome": outcome,
        "loglik": plain.score(codes) * len(codes),
        "item_probabilities": item_probabilities(plain, codes),
        "outcome_means": plain.get_parameters()["structural"]["means"][:, 0].tolist(),
        "covariate_loglik": joint.score(codes, table[covariates]) * len(codes),
        "covariate_item_probabilities": item_probabilities(joint, codes),
        "coefficients": joint.get_parameters()["structural"]["beta"].tolist(),
    }


if __name__ == "__main__":
    results = {name: values(name, *case) for name, case in CASES.items()}
    results["source"] = f"StepMix {stepmix.__version__}"
    Path("stepmix.json").write_text(json.dumps(results, indent=1))
