"""Steps that have run must still run after a copy, as when PyMC spawns a process for each chain."""

from copy import deepcopy

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import mixmodels as mm
from tests.generative import CASES, INTERVAL_CASES

ALL_CASES = CASES | INTERVAL_CASES
SLOW_CASES = ["sticks", "classes", "skew", "t", "factors", "hierarchical with intervals"]


def pickled(step):
    return cloudpickle.loads(cloudpickle.dumps(step))


def advance(step, point, seed):
    rng = np.random.default_rng(seed)
    for method in step.methods:
        method.rng = rng
    for _ in range(3):
        point, _ = step.step(point)
    return point


@pytest.mark.parametrize(
    "name", ["hierarchical", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_CASES)]
)
def test_a_copy_of_a_used_step_draws_what_the_step_does(name):
    model = ALL_CASES[name].pymc_model()
    step = pm.CompoundStep(mm.gibbs_steps(model))
    start = advance(step, model.initial_point(random_seed=0), seed=1)
    copies = [pickled(step), deepcopy(step)]

    expected = advance(step, start, seed=2)
    for copied in copies:
        np.testing.assert_equal(advance(copied, start, seed=2), expected)


@pytest.mark.slow
def test_spawned_chains_repeat_an_earlier_run_in_this_process():
    options = {"tune": 5, "chains": 2, "random_seed": 5}
    options |= {"progressbar": False, "compute_convergence_checks": False}
    with CASES["hierarchical"].pymc_model():
        here = pm.sample(20, cores=1, **options)["posterior"]["mu"]
        spawned = pm.sample(20, cores=2, mp_ctx="spawn", **options)["posterior"]["mu"]
    np.testing.assert_array_equal(spawned, here)
