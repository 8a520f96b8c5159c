"""Fits saved by a release must open in every later one. Add files here; never replace them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixmodels as mm

FILES = sorted((Path(__file__).parents[1] / "saved_fits").glob("version_*/*.nc"))


def test_every_model_has_both_kinds_of_fit():
    assert len([path for path in FILES if path.parent.name == "version_1"]) == 4 * 2
    later = [path for path in FILES if path.stem.startswith(("student_t", "factor"))]
    assert len(later) == 2 * 2


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_released_fit_gives_its_recorded_answers(path, saved_again, tmp_path):
    fit, expected = mm.load(path), json.loads(path.with_suffix(".json").read_text())
    if saved_again:
        fit.save(tmp_path / "again.nc")
        fit = mm.load(tmp_path / "again.nc")
    filled = fit.impute()
    pd.testing.assert_frame_equal(
        filled.head(5), pd.DataFrame(expected["impute"]), check_dtype=False
    )
    np.testing.assert_allclose(fit.log_density()[:5], expected["log_density"], atol=1e-9)
    np.testing.assert_allclose(fit.predict_proba()[:5], expected["predict_proba"], atol=1e-9)
    assert fit.impute_multiple(m=2)[0].shape == filled.shape
    if isinstance(fit, mm.Posterior):
        assert "y_unobserved" in fit.idata["posterior"]
        assert ("half_normals" in fit.idata["posterior"]) == ("skew" in path.stem)
