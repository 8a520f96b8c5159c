"""The link between a PyMC model and its mixture: points both ways, and what the user added."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, permutations
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from scipy.special import expit, logit, softmax

from mixmodels.arrays import Array, Parameters
from mixmodels.families.catalogue import stand_in
from mixmodels.inference.gibbs import Chain
from mixmodels.inference.prediction import draw_latents
from mixmodels.inference.search import chain_start
from mixmodels.inference.specification import Specification, specification_of
from mixmodels.inference.starts import Starts
from mixmodels.inference.threads import single_threaded_blas
from mixmodels.kernels.records import Latents
from mixmodels.mixtures.mixture import LABELS
from mixmodels.mixtures.weights import safe_log
from mixmodels.models.graph import add_variables
from mixmodels.models.symmetry import pins_labels
from mixmodels.results.gaps import Gaps

Point = dict[str, Array]
_RESULT_NAMES = {"y", "n_occupied"}
# Sweeps that cost about as much as PyMC takes to record a draw, and at most this many.
_WORK_PER_DRAW, _MOST_SWEEPS = 6e6, 20
WHOLE_SWEEP = "sweep"


def _backward(transform: Any, value: Array) -> Array:
    """PyMC's transforms in NumPy, which spares compiling a graph for each."""
    if transform is None:
        return value
    if transform.name == "log":
        return np.exp(value)
    if transform.name == "logodds":
        return expit(value)
    if transform.name == "simplex":
        return softmax(np.concatenate([value, -value.sum(-1, keepdims=True)], axis=-1), axis=-1)
    return transform.backward_array(value)


def _forward(transform: Any, value: Array) -> Array:
    if transform is None:
        return np.array(value)
    if transform.name == "log":
        return np.asarray(safe_log(value))
    if transform.name == "logodds":
        return logit(np.clip(value, 1e-300, 1 - 1e-12))
    if transform.name == "simplex":
        logs = safe_log(value)
        return logs[..., :-1] - logs.mean(-1, keepdims=True)
    return transform.forward_array(value)


class MixtureModel(pm.Model):
    """A model that stores `y_completed` only when `var_names` asks for it."""

    mixture_link: "Link"

    @property
    def unobserved_value_vars(self) -> list[Any]:
        return [each for each in super().unobserved_value_vars if each.name != "y_completed"]


@dataclass(frozen=True, eq=False, repr=False)
class _Linked(Specification):
    link: "Link" = field(kw_only=True)

    def check_names(self) -> None:
        if clashes := _RESULT_NAMES & self.link.model.named_vars.keys():
            raise ValueError(
                f"The model has a variable named {min(clashes)!r}, which clashes with the one that "
                "mixmodels adds to its results. Rename yours."
            )

    def pins_labels(self, draws: Mapping[str, Array]) -> bool:
        return bool(self.link.held()) and pins_labels(self.link.model, self.link.added_terms, draws)


@specification_of.register
def _specification_of(model: MixtureModel) -> Specification:
    link = model.mixture_link
    return _Linked(link.mixture, link.specification.dataset, bool(link.added_terms), link=link)


class Link:
    def __init__(self, specification: Specification) -> None:
        self.specification, self.mixture = specification, specification.mixture
        gaps = self.gaps = Gaps(self.mixture, specification.dataset.table.frame)
        coords = {name: labels for name, labels in gaps.coords.items() if len(labels)}
        with MixtureModel(coords=coords, model=None) as model:
            add_variables(model, gaps)
        self.model, model.mixture_link, self.own_names = model, self, frozenset(model.named_vars)
        # By free variable: its name in a point, and its transform.
        self.slots = {
            rv.name: (model.rvs_to_values[rv].name, model.rvs_to_transforms[rv])
            for rv in model.free_RVs
        }
        self.extras = {each.name for each in self.mixture.family.latents}
        names = *self.mixture.latent_names, *gaps.levels
        self.latent_names = [name for name in names if name in self.slots]
        # What the last step wrote, the state behind it, and the steps that have shared that state.
        self._written: tuple[Point, Array, Latents, set[str]] | None = None

    @property
    def added_terms(self) -> list[Any]:
        """What the user has added to the joint density."""
        terms = *self.model.basic_RVs, *self.model.potentials
        return [term for term in terms if term.name not in self.own_names]

    @property
    def has_additions(self) -> bool:
        """Whether there is anything that only PyMC can compute, a Deterministic included."""
        terms = *self.added_terms, *self.model.deterministics
        return any(term.name not in self.own_names for term in terms)

    def held(self) -> set[str]:
        """The mixture's variables on which an added term depends, so that none is conjugate."""
        model = self.model
        inputs: list[Any] = []
        for term in self.added_terms:
            inputs += term.owner.inputs if term in model.basic_RVs else [term]
            if term in model.observed_RVs:  # its values can be expressions of other variables too
                inputs.append(model.rvs_to_values[term])
        found = set(ancestors(inputs, blockers=model.basic_RVs))
        return {
            name for name in self.slots if {model[name], model.rvs_to_values[model[name]]} & found
        }

    def read(self, point: Point, step: str) -> tuple[Array, Latents, set[str]]:
        """The flat parameters, the latents, and the steps that have shared them.

        The steps of one round pass their state on. Each round starts from the point itself, as a
        chain in another process must, so that a seed gives the same draws in both.
        """
        written, self._written = self._written, None
        if (
            written
            and step not in written[3]
            and all(point[key] is written[0][key] for key, _ in self.slots.values())
        ):
            return written[1], written[2], written[3] | {step}
        found = {name: _backward(way, point[key]) for name, (key, way) in self.slots.items()}
        flat = self.mixture.parameters.pack(self.mixture.absorb(found))
        return flat, self.gaps.expand(self.gaps.absorb(found)), {step}

    def variables(self, params: Parameters, latents: Latents, names: Collection[str]) -> Point:
        """The values of some of the mixture's free variables, in the data's units."""
        is_latent = [name in self.latent_names for name in names]
        found = {} if all(is_latent) else self.mixture.export(params)
        found |= self.gaps.export(self.gaps.compact(latents), params) if any(is_latent) else {}
        return {name: found[name][1] for name in names}

    def write(
        self, point: Point, flat: Array, latents: Latents, steps: set[str], names: set[str]
    ) -> Point:
        point = dict(point)
        found = self.variables(self.mixture.parameters.views(flat), latents, names) if names else {}
        for name, value in found.items():
            key, transform = self.slots[name]
            point[key] = _forward(transform, value)
        self._written = dict(point), flat, latents, steps
        return point

    def redraw_latents(
        self, params: Parameters, latents: Latents | None, held: set[str], rng: np.random.Generator
    ) -> Latents:
        """Update the latents that are not `held`, given those that are."""
        mixture, gaps = self.mixture, self.gaps
        values, codes = gaps.cells.values.copy(), gaps.cells.codes.copy()
        given, seen = params, codes
        if latents is not None:
            for name in held & gaps.latents.keys():
                own = gaps.latents[name][1]
                places = gaps.rows[own], gaps.columns[own]
                values[places] = latents.completed[places]
            for column, names in mixture.categorical.names.items():
                if names.unobserved in held:
                    codes[:, column.at] = latents.codes[:, column.at]
            if LABELS in held:
                given, seen = mixture.categorical.pin(params, codes, latents.labels)
        drawn = draw_latents(
            mixture, given, gaps.cells._replace(values=values, codes=seen), rng, latents
        )
        levels = mixture.categorical.draw_codes(params, drawn.labels, rng)
        return drawn._replace(codes=np.where(codes < 0, levels, codes))

    @cached_property
    def _chain(self) -> Chain:
        start, source = (
            self.mixture.parameters.views(self.mixture.parameters.start),
            self.specification.dataset.source,
        )
        return Chain(self.mixture, source, start, np.random.default_rng(), 0, slice(None))

    def sweep(self, flat: Array, latents: Latents, rng: np.random.Generator) -> Latents:
        """Some whole sweeps, for a small table. They update `flat`."""
        chain, codes = self._chain, self.gaps.cells.codes
        own, row_at = chain.rows.latents, chain.trace.row_at
        chain.flat[:], chain.rng = flat, rng
        own.labels[row_at], own.completed[row_at], own.extras[row_at] = latents[:3]
        count = np.clip(_WORK_PER_DRAW // self.specification.sweep_cost, 1, _MOST_SWEEPS)
        chain.advance(np.full(int(count), -1))
        flat[:], labels = chain.flat, own.labels[row_at]
        if (codes < 0).any():
            codes = np.where(
                codes < 0, self.mixture.categorical.draw_codes(chain.params, labels, rng), codes
            )
        return Latents(labels, own.completed[row_at], own.extras[row_at], codes)

    @cached_property
    def _starts(self) -> Starts:
        return Starts(stand_in(self.mixture), self.specification.dataset.start_rows)

    def start(
        self, rng: np.random.Generator, params: Parameters | None = None
    ) -> tuple[Parameters, Latents]:
        params = params or chain_start(self.specification, self._starts, rng)
        return params, self.redraw_latents(params, None, set(), rng)

    def restart(self, point: Point, held: set[str], rng: np.random.Generator) -> Point:
        """From our own start, but for the variables that are `held`. Its components are put in the
        order that suits the user's terms best."""
        (params, latents), size = self.start(rng), self.mixture.n_components

        def moved(order: Array, names: Collection[str]) -> Point:
            labels = np.argsort(order).astype(np.int32)[latents.labels]
            found = self.variables(
                self.mixture.permute(params, order), latents._replace(labels=labels), names
            )
            return point | {
                self.slots[name][0]: _forward(self.slots[name][1], value)
                for name, value in found.items()
            }

        order = np.arange(size)
        if held and size > 1 and not self.mixture.law.is_capped:
            logp = self.model.compile_fn(
                self.model.logp(self.added_terms),
                inputs=self.model.value_vars,
                on_unused_input="ignore",
            )
            orders = map(np.array, islice(permutations(range(size)), 720))
            order = max(
                orders, key=lambda each: np.nan_to_num(logp(moved(each, self.slots)), nan=-np.inf)
            )
        return moved(order, self.slots.keys() - held)

    def sample(self, start: Parameters | None, rng: np.random.Generator, **options: Any) -> Any:
        """`pm.sample`, which finds the Gibbs steps by itself."""
        options["initvals"] = start and self.variables(*self.start(rng, start), self.slots)
        # PyMC leaves forked chains all of BLAS's threads, which stall small solves on busy cores.
        with self.model, single_threaded_blas():
            return pm.sample(random_seed=rng, compute_convergence_checks=False, **options)
