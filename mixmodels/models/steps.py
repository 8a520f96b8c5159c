"""The Gibbs blocks as PyMC step methods.

Each step is a valid kernel on the whole state, so they may run in any order, and beside PyMC's
own. A block is offered only if no term that the user added depends on what the block draws. Terms
that depend on the latents are taken by `inference.row_step`, if they factor over the rows.

Passing a state between steps is costly. So where it can, the latents' step runs all the blocks too,
and the other steps leave the state as it is.
"""

from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from mixmodels.arrays import Array, Parameters
from mixmodels.inference.row_step import RowStep
from mixmodels.inference.threads import single_threaded_blas
from mixmodels.kernels.checks import check_finite
from mixmodels.kernels.records import Latents
from mixmodels.mixtures.parts import Block, Sweep
from mixmodels.models.copies import link_of_variable
from mixmodels.models.link import WHOLE_SWEEP, Link
from mixmodels.models.linked import linked
from mixmodels.models.local_nuts import LocalNUTS
from mixmodels.models.points import Point
from mixmodels.models.row_terms import FactorsAtPoint

_LATENTS = "latents"


class _StepPlan(NamedTuple):
    variables: list[str]  # those that PyMC assigns to the step
    blocks: list[Block]  # those that the step runs


def _plan(link: Link) -> dict[str, _StepPlan]:
    """The plan of each step that is valid for the model as it now stands, by the step's name."""
    held = link.held()
    plan: dict[str, _StepPlan] = {}
    # A family's own latents move with the labels, so holding one of them holds all.
    latents = [name for name in link.latent_names if name not in held]
    if link.row_factors():
        plan[_LATENTS] = _StepPlan(link.latent_names, [])
    elif latents and not held & link.extras:
        plan[_LATENTS] = _StepPlan(latents, [])
    for block in link.mixture.blocks:
        names = [name for name in block.draws if name in link.slots]
        if not names or held & set(block.draws):
            continue
        # PyMC gives each variable to one step. So if a step already has this block's first
        # variable, that step runs the block too.
        owners = [name for name, step in plan.items() if names[0] in step.variables]
        owner = owners[0] if owners else block.name
        if owner not in plan:
            plan[owner] = _StepPlan(names, [])
        plan[owner].blocks.append(block)
    return plan


class GibbsStep(BlockedStep):
    """One step of the plan. Each step has a subclass, whose `name` says which step it is."""

    name = "gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, vars: Any, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        link = linked(model).link
        self.link = link
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.var_names = [variable.name for variable in self.vars]
        self.rng = get_random_generator(rng)
        self.model_size = len(model.named_vars)
        self.conditioned = link.held()
        plan = _plan(link)
        assigned, self.blocks = plan[self.name]
        self.changed = {name for name in assigned if link.slots[name].key in self.var_names}
        self.tune = True  # PyMC clears it when warm-up ends
        self.row_step = None
        factors = link.row_factors()
        if self.name == _LATENTS and factors:
            self.row_step = RowStep(link.mixture, link.gaps.cells, factors.reads)
            self.changed = set(assigned)
            valid = {block.name for step in plan.values() for block in step.blocks}
            self.blocks = [block for block in link.mixture.blocks if block.name in valid]
        self.factors = factors
        self.held = set(link.latent_names) - self.changed
        if self.name == _LATENTS:
            self.changed |= link.extras
        for block in self.blocks:
            self.changed.update(name for name in block.draws if name in link.slots)
        is_free = self.name == _LATENTS and not self.conditioned and not self.held
        self.makes_sweeps = is_free and link.specification.dataset.source.is_small

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:  # type: ignore[override]
        link = link_of_variable(var)
        step = _plan(link).get(cls.name) if link else None
        if step is not None and var.name in step.variables:
            return Competence.IDEAL
        return Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        """PyMC calls this before each chain that it runs in this process."""
        self.tune = True
        if self.row_step:
            self.row_step.reset_tuning()

    def _check_still_valid(self) -> None:
        """The model may have gained terms since this step was made, or its `pm.Data` new values."""
        link = self.link
        is_valid = True
        if len(link.model.named_vars) != self.model_size:
            is_valid = link.held() == self.conditioned
        if is_valid and self.row_step and link.row_factors() is not self.factors:
            factors = link.row_factors()
            is_valid = factors is not None
            if factors:
                self.factors = factors
                self.row_step = RowStep(link.mixture, link.gaps.cells, factors.reads)
        if not is_valid:
            raise ValueError(
                "The model was changed after its Gibbs steps were made, so they would draw from "
                "the wrong posterior. Call mm.gibbs_steps() again."
            )
        self.model_size = len(link.model.named_vars)

    def _is_default_start(self, flat: Array, latents: Latents) -> bool:
        """Whether all rows are in one component, and all components are the same."""
        if latents.labels.min() != latents.labels.max():
            return False
        mixture = self.link.mixture
        return mixture.is_symmetric(mixture.parameters.views(flat))

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self._check_still_valid()
        link = self.link
        mixture = link.mixture
        flat, latents, steps = link.read(point, self.name)
        if WHOLE_SWEEP in steps:  # a whole sweep has already done this step's work
            return link.write(point, flat, latents, steps, set()), [{}]
        if self._is_default_start(flat, latents):
            # PyMC's default start has identical components, and often leads to a poor mode.
            point = link.restart(point, self.conditioned, self.rng)
            flat, latents, steps = link.read(point, self.name)
        if self.makes_sweeps:
            latents = link.sweep(flat, latents, self.rng)
            return link.write(point, flat, latents, steps | {WHOLE_SWEEP}, set(link.slots)), [{}]
        params = mixture.parameters.views(flat)
        if self.row_step and self.factors:
            term = FactorsAtPoint(self.factors, point)
            latents = self.row_step.draw(params, latents, term, self.rng)
            if self.tune:
                self.row_step.tune()
            steps = steps | {WHOLE_SWEEP}
        elif self.name == _LATENTS:
            latents = link.redraw_latents(params, latents, self.held, self.rng)
        if self.blocks:
            stats = mixture.family.statistics(params, latents, self.rng)
            covariates = link.gaps.cells.covariates
            sweep = Sweep(params, flat, stats, latents, self.rng, covariates=covariates)
            for block in self.blocks:
                block.update(sweep)
            check_finite(flat)
        return link.write(point, flat, latents, steps, self.changed), [{}]


@cache
def _step_class(name: str) -> Any:
    """PyMC groups variables by the class of their step, so each block needs its own."""
    class_name = name.title().replace("_", "") + "Step"
    return type(class_name, (GibbsStep,), {"name": name, "__module__": __name__})


def register_steps(link: Link) -> None:
    """Put our steps first in PyMC's list, since it takes the first of equally good steps."""
    registry = vars(pm).get("STEP_METHODS", pm.step_methods.STEP_METHODS)
    steps = [*map(_step_class, _plan(link)), LocalNUTS]
    registry[:0] = [step for step in steps if step not in registry]


def gibbs_steps(model: pm.Model | None = None) -> list[BlockedStep]:
    """Step methods for every block of a factory's model that is still conjugate.

    Parameters
    ----------
    model : pm.Model, optional
        Default: the model of the enclosing `with`.

    Returns
    -------
    list of step methods
        Pass them as `pm.sample(step=...)`, which gives any other variables to its own samplers.

    Examples
    --------
    >>> model = mm.gaussian_mixture(mm.datasets.load("faithful"), n_components=2)
    >>> [step.name for step in mm.gibbs_steps(model)]
    ['latents', 'weights', 'means', 'covariances', 'shared_scale']
    """
    mixture_model: Any = pm.modelcontext(model)
    steps = []
    for name, plan in _plan(linked(mixture_model).link).items():
        variables = [mixture_model[variable] for variable in plan.variables]
        steps.append(_step_class(name)(variables, model=mixture_model))
    return steps


def sample_with_steps(
    model: pm.Model, start: Parameters | None, rng: np.random.Generator, **options: Any
) -> Any:
    """Run `pm.sample`. Given our steps, it need not look for the gradients of their variables."""
    link = linked(model).link
    if start:
        options["initvals"] = link.variables(*link.start(rng, start), link.slots)
    steps = gibbs_steps(model) or None
    # PyMC leaves forked chains all of BLAS's threads, which stall small solves on busy cores.
    with model, single_threaded_blas():
        return pm.sample(step=steps, random_seed=rng, compute_convergence_checks=False, **options)
