"""The Gibbs blocks as PyMC step methods.

Each step is a valid kernel on the whole state, so they may run in any order, and beside PyMC's
own. A block is offered only while nothing that the user added depends on what it draws.
"""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from mixmodels.arrays import Parameters
from mixmodels.inference.specification import specification_of
from mixmodels.mixtures.parts import Block, Sweep
from mixmodels.models.link import Link, Point


def _plan(link: Link, model: pm.Model) -> dict[str, tuple[list[str], list[Block]]]:
    """By step name: the variables that it is assigned, and the blocks that it runs."""
    held = link.held(model)
    plan: dict[str, tuple[list[str], list[Block]]] = {}
    # Labels and half-normal latents move together, so holding the latter holds all of them.
    latents = [name for name in link.latent_names if name not in held]
    if latents and "half_normals" not in held:
        plan["latents"] = latents, []
    for block in link.mixture.blocks:
        names = [name for name in block.draws if name in link.slots]
        if not names or held & set(names):
            continue
        # PyMC gives each variable to one step, so a move rides with its first variable's.
        owner = next((step for step, (own, _) in plan.items() if names[0] in own), block.name)
        plan.setdefault(owner, (names, []))[1].append(block)
    return plan


def _is_symmetric(params: Parameters) -> bool:
    own = (
        value
        for name, value in params.items()
        if value.ndim > 1 and name not in ("log_levels", "shared_scale")
    )
    return len(params["log_weights"]) > 1 and all(
        np.array_equal(value[0], value[1]) for value in own
    )


class GibbsStep(BlockedStep):
    name = "gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(
        self, vars: Any, *, model: pm.Model | None = None, rng: Any = None, **_: Any
    ) -> None:
        model = pm.modelcontext(model)
        self.link: Link = specification_of(model)[1]
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.var_names = [variable.name for variable in self.vars]
        self.rng = get_random_generator(rng)
        self.model, self.model_size, self.conditioned = (
            model,
            len(model.named_vars),
            self.link.held(model),
        )
        own, self.blocks = _plan(self.link, model)[self.name]
        self.changed = {name for name in own if self.link.slots[name][0] in self.var_names}
        self.held = set(self.link.latent_names) - self.changed
        if self.name == "latents" and "half_normals" in own:
            self.changed.add("half_normals")
        self.changed |= {
            name for block in self.blocks for name in block.draws if name in self.link.slots
        }

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:  # type: ignore[override]
        model = getattr(var.tag, "mixture_model", None)
        if model is None or model[var.name] is not var:  # a copied variable keeps its tag
            return Competence.INCOMPATIBLE
        own, _ = _plan(model.mixture_link, model).get(cls.name, ([], []))
        return Competence.IDEAL if var.name in own else Competence.INCOMPATIBLE

    def _check_still_conjugate(self) -> None:
        if len(self.model.named_vars) != self.model_size:
            if self.link.held(self.model) != self.conditioned:
                raise ValueError(
                    "The model was extended after its Gibbs steps were made, so they would draw "
                    "from the wrong posterior. Call mm.gibbs_steps() again."
                )
            self.model_size = len(self.model.named_vars)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self._check_still_conjugate()
        link, changed = self.link, self.changed
        params, latents = link.read(point)
        if _is_symmetric(params) and not np.ptp(latents.labels):
            # PyMC's default start has identical components, and often leads to a poor mode.
            (params, latents), changed = link.start(self.rng), set(link.slots)
        if self.name == "latents":
            latents = link.redraw_latents(params, latents, self.held, self.rng)
        for block in self.blocks:
            block.update(
                Sweep(params, link.mixture.family.statistics(params, latents), latents, self.rng)
            )
        return link.write(point, params, latents, changed), [{}]


class LatentsStep(GibbsStep):
    """Labels with the missing cells integrated out, then those cells; for sticks, label moves."""

    name = "latents"


class WeightsStep(GibbsStep):
    name = "weights"


class ConcentrationStep(GibbsStep):
    name = "concentration"


class LevelsStep(GibbsStep):
    name = "levels"


class MeansStep(GibbsStep):
    name = "means"


class LocationAndSkewStep(GibbsStep):
    """Their joint conditional, then the moves that let skewness change sign."""

    name = "location_and_skew"


class CovariancesStep(GibbsStep):
    name = "covariances"


class SharedScaleStep(GibbsStep):
    name = "shared_scale"


_STEPS = {step.name: step for step in GibbsStep.__subclasses__()}


def register_steps(model: pm.Model) -> None:
    """Enter PyMC's contest for the variables. The first of equally competent steps wins it."""
    for rv in model.free_RVs:
        rv.tag.mixture_model = model  # `competence` is shown the variable alone
    registry = vars(pm).get("STEP_METHODS", pm.step_methods.STEP_METHODS)
    registry[:0] = [step for step in _STEPS.values() if step not in registry]


def gibbs_steps(model: pm.Model | None = None) -> list[BlockedStep]:
    """Step methods for every block of a factory's model that is still conjugate.

    Pass them as `pm.sample(step=...)`, which gives any other variables to its own samplers.
    """
    model = pm.modelcontext(model)
    link = specification_of(model)[1]
    return [
        _STEPS[name]([model[variable] for variable in own], model=model)
        for name, (own, _) in _plan(link, model).items()
    ]
