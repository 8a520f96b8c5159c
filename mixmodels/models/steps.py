"""The Gibbs blocks as PyMC step methods.

Each step is a valid kernel on the whole state, so they may run in any order, and beside PyMC's
own. A block is offered only if no term that the user added depends on what the block draws. If
no added term depends on any block, and the table is small, the latents' step makes whole sweeps,
and the other steps leave the state as it is.
"""

from functools import cache
from typing import Any, ClassVar, NamedTuple

import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from mixmodels.arrays import Array
from mixmodels.inference.specification import specification_of
from mixmodels.kernels.checks import check_finite
from mixmodels.kernels.records import Latents
from mixmodels.mixtures.parts import Block, Sweep
from mixmodels.models.link import WHOLE_SWEEP, Link, Point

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
    if latents and not held & link.extras:
        plan[_LATENTS] = _StepPlan(latents, [])
    for block in link.mixture.blocks:
        names = [name for name in block.draws if name in link.slots]
        if not names or held & set(names):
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
        link = model.mixture_link
        self.link = link
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.var_names = [variable.name for variable in self.vars]
        self.rng = get_random_generator(rng)
        self.model_size = len(model.named_vars)
        self.conditioned = link.held()
        assigned, self.blocks = _plan(link)[self.name]
        self.changed = {name for name in assigned if link.slots[name].key in self.var_names}
        self.held = set(link.latent_names) - self.changed
        if self.name == _LATENTS:
            self.changed |= link.extras
        for block in self.blocks:
            self.changed.update(name for name in block.draws if name in link.slots)
        is_free = self.name == _LATENTS and not self.conditioned and not self.held
        self.makes_sweeps = is_free and link.specification.dataset.source.is_small

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:  # type: ignore[override]
        model = getattr(var.tag, "mixture_model", None)
        if model is None or model[var.name] is not var:  # a copied variable keeps its tag
            return Competence.INCOMPATIBLE
        step = _plan(model.mixture_link).get(cls.name)
        if step is not None and var.name in step.variables:
            return Competence.IDEAL
        return Competence.INCOMPATIBLE

    def _check_still_conjugate(self) -> None:
        if len(self.link.model.named_vars) != self.model_size:
            if self.link.held() != self.conditioned:
                raise ValueError(
                    "The model was extended after its Gibbs steps were made, so they would draw "
                    "from the wrong posterior. Call mm.gibbs_steps() again."
                )
            self.model_size = len(self.link.model.named_vars)

    def _is_default_start(self, flat: Array, latents: Latents) -> bool:
        """Whether all rows are in one component, and all components are the same."""
        if latents.labels.min() != latents.labels.max():
            return False
        mixture = self.link.mixture
        return mixture.is_symmetric(mixture.parameters.views(flat))

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self._check_still_conjugate()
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
        if self.name == _LATENTS:
            latents = link.redraw_latents(params, latents, self.held, self.rng)
        for block in self.blocks:
            stats = mixture.family.statistics(params, latents, self.rng)
            block.update(Sweep(params, flat, stats, latents, self.rng))
            check_finite(flat)
        return link.write(point, flat, latents, steps, self.changed), [{}]


@cache
def _step_class(name: str) -> Any:
    """PyMC groups variables by the class of their step, so each block needs its own."""
    class_name = name.title().replace("_", "") + "Step"
    return type(class_name, (GibbsStep,), {"name": name, "__module__": __name__})


def register_steps(link: Link) -> None:
    """Put the Gibbs steps first in PyMC's list, since it takes the first of equally good steps."""
    for rv in link.model.free_RVs:
        rv.tag.mixture_model = link.model  # `competence` is shown the variable alone
    registry = vars(pm).get("STEP_METHODS", pm.step_methods.STEP_METHODS)
    registry[:0] = [step for step in map(_step_class, _plan(link)) if step not in registry]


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
    specification_of(mixture_model)  # refuses a model that no factory made
    steps = []
    for name, plan in _plan(mixture_model.mixture_link).items():
        variables = [mixture_model[variable] for variable in plan.variables]
        steps.append(_step_class(name)(variables, model=mixture_model))
    return steps
