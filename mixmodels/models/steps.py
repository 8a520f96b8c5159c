"""The Gibbs blocks as PyMC step methods.

Each step is a valid kernel on the whole state, so they may run in any order, and beside PyMC's
own. A block is offered only while nothing that the user added depends on what it draws. While
nothing depends on any of them, the latents' step makes whole sweeps, and the others pass.
"""

from functools import cache
from typing import Any, ClassVar

import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from mixmodels.inference.specification import specification_of
from mixmodels.kernels.checks import check_finite
from mixmodels.mixtures.parts import Block, Sweep
from mixmodels.models.link import WHOLE_SWEEP, Link, Point

_LATENTS = "latents"


def _plan(link: Link) -> dict[str, tuple[list[str], list[Block]]]:
    """By step name: the variables that it is assigned, and the blocks that it runs."""
    held = link.held()
    plan: dict[str, tuple[list[str], list[Block]]] = {}
    # A family's own latents move with the labels, so holding one of them holds all.
    latents = [name for name in link.latent_names if name not in held]
    if latents and not held & link.extras:
        plan[_LATENTS] = latents, []
    for block in link.mixture.blocks:
        names = [name for name in block.draws if name in link.slots]
        if not names or held & set(names):
            continue
        # PyMC gives each variable to one step, so a move rides with its first variable's.
        owner = next((step for step, (own, _) in plan.items() if names[0] in own), block.name)
        plan.setdefault(owner, (names, []))[1].append(block)
    return plan


class GibbsStep(BlockedStep):
    name = "gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, vars: Any, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        link = self.link = model.mixture_link
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.var_names = [variable.name for variable in self.vars]
        self.rng = get_random_generator(rng)
        self.model_size, self.conditioned = len(model.named_vars), link.held()
        own, self.blocks = _plan(link)[self.name]
        self.changed = {name for name in own if link.slots[name][0] in self.var_names}
        self.held = set(link.latent_names) - self.changed
        self.changed |= link.extras if self.name == _LATENTS else set()
        self.changed |= {name for block in self.blocks for name in block.draws} & link.slots.keys()
        is_free = self.name == _LATENTS and not self.conditioned and not self.held
        self.makes_sweeps = is_free and link.specification.dataset.source.is_small

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:  # type: ignore[override]
        model = getattr(var.tag, "mixture_model", None)
        if model is None or model[var.name] is not var:  # a copied variable keeps its tag
            return Competence.INCOMPATIBLE
        own, _ = _plan(model.mixture_link).get(cls.name, ([], []))
        return Competence.IDEAL if var.name in own else Competence.INCOMPATIBLE

    def _check_still_conjugate(self) -> None:
        if len(self.link.model.named_vars) != self.model_size:
            if self.link.held() != self.conditioned:
                raise ValueError(
                    "The model was extended after its Gibbs steps were made, so they would draw "
                    "from the wrong posterior. Call mm.gibbs_steps() again."
                )
            self.model_size = len(self.link.model.named_vars)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self._check_still_conjugate()
        link, mixture, changed = self.link, self.link.mixture, self.changed
        flat, latents, steps = link.read(point, self.name)
        if WHOLE_SWEEP in steps:  # which has done this step's work
            return link.write(point, flat, latents, steps, set()), [{}]
        if latents.labels.min() == latents.labels.max() and mixture.is_symmetric(
            mixture.parameters.views(flat)
        ):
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
        return link.write(point, flat, latents, steps, changed), [{}]


@cache
def _step_class(name: str) -> Any:
    """PyMC groups variables by the class of their step, so each block needs its own."""
    return type(
        f"{name.title().replace('_', '')}Step", (GibbsStep,), {"name": name, "__module__": __name__}
    )


def register_steps(link: Link) -> None:
    """Enter PyMC's contest for the variables. The first of equally competent steps wins it."""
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
    found: Any = pm.modelcontext(model)
    specification_of(found)  # refuses any other model
    return [
        _step_class(name)([found[variable] for variable in own], model=found)
        for name, (own, _) in _plan(found.mixture_link).items()
    ]
