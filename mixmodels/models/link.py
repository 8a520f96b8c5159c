"""The link between a PyMC model and its mixture.

PyMC holds a state as a point: transformed variables in the data's units. The Gibbs sampler holds
it as flat parameters and latents in standardised units. The link converts each to the other, and
finds which variables are no longer conjugate because the user has added terms to the model.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, permutations
from typing import Any, NamedTuple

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
from mixmodels.mixtures.declarations import Variables
from mixmodels.mixtures.mixture import LABELS
from mixmodels.mixtures.weights import safe_log
from mixmodels.models.graph import add_variables
from mixmodels.models.symmetry import pins_labels
from mixmodels.results.gaps import Gaps

Point = dict[str, Array]
_RESULT_NAMES = {"y", "n_occupied"}
WHOLE_SWEEP = "sweep"

# The work of the sweeps for one draw, in units of `Specification.sweep_cost`. It is about what
# PyMC spends on recording a draw, so more would improve mixing but slow the run noticeably.
_WORK_PER_DRAW = 6e6
# The most sweeps for one draw. More would give less correlated draws, at a cost in time.
_MOST_SWEEPS = 20
# The most orders of the components that a restart compares: all orders of six components.
_MOST_ORDERS = 720
# A probability stays inside these limits, so that its log odds are finite.
_PROBABILITY_LIMITS = (1e-300, 1 - 1e-12)


class _Slot(NamedTuple):
    """How a point holds one free variable."""

    key: str
    transform: Any


class _WrittenState(NamedTuple):
    """The point that the last step wrote, and the state that it was made from."""

    point: Point
    flat: Array
    latents: Latents
    steps: set[str]  # the steps that have shared this state


def _backward(transform: Any, value: Array) -> Array:
    """Undo one of PyMC's transforms in NumPy, which saves compiling a graph for it."""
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
    """Apply one of PyMC's transforms in NumPy."""
    if transform is None:
        return np.array(value)
    if transform.name == "log":
        return np.asarray(safe_log(value))
    if transform.name == "logodds":
        return logit(np.clip(value, *_PROBABILITY_LIMITS))
    if transform.name == "simplex":
        logs = safe_log(value)
        return logs[..., :-1] - logs.mean(-1, keepdims=True)
    return transform.forward_array(value)


class MixtureModel(pm.Model):
    """A model that stores `y_completed` only when `var_names` asks for it."""

    mixture_link: "Link"

    @property
    def unobserved_value_vars(self) -> list[Any]:
        variables = super().unobserved_value_vars
        return [variable for variable in variables if variable.name != "y_completed"]


@dataclass(frozen=True, eq=False, repr=False)
class _Linked(Specification):
    """A specification that can also answer questions about its PyMC model."""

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
    """A mixture's PyMC model, with the conversions between their two forms of a state."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.mixture = specification.mixture
        self.gaps = Gaps(self.mixture, specification.dataset.table.frame)
        coords = {name: labels for name, labels in self.gaps.coords.items() if len(labels)}
        with MixtureModel(coords=coords, model=None) as model:
            add_variables(model, self.gaps)
        model.mixture_link = self
        self.model = model
        self.mixture_names = frozenset(model.named_vars)  # any other name is the user's
        self.slots = {
            rv.name: _Slot(model.rvs_to_values[rv].name, model.rvs_to_transforms[rv])
            for rv in model.free_RVs
        }
        self.extras = {latent.name for latent in self.mixture.family.latents}
        names = [*self.mixture.latent_names, *self.gaps.levels]
        self.latent_names = [name for name in names if name in self.slots]
        self._written: _WrittenState | None = None

    @property
    def added_terms(self) -> list[Any]:
        """What the user has added to the joint density."""
        terms = *self.model.basic_RVs, *self.model.potentials
        return [term for term in terms if term.name not in self.mixture_names]

    @property
    def has_additions(self) -> bool:
        """Whether there is anything that only PyMC can compute, a Deterministic included."""
        terms = *self.added_terms, *self.model.deterministics
        return any(term.name not in self.mixture_names for term in terms)

    def held(self) -> set[str]:
        """The mixture's variables on which an added term depends, which are not conjugate."""
        model = self.model
        inputs: list[Any] = []
        for term in self.added_terms:
            inputs += term.owner.inputs if term in model.basic_RVs else [term]
            if term in model.observed_RVs:  # its values can be expressions of other variables too
                inputs.append(model.rvs_to_values[term])
        needed = set(ancestors(inputs, blockers=model.basic_RVs))
        return {
            name
            for name in self.slots
            if model[name] in needed or model.rvs_to_values[model[name]] in needed
        }

    def read(self, point: Point, step: str) -> tuple[Array, Latents, set[str]]:
        """The flat parameters, the latents, and the steps that have shared them.

        The steps of one round pass their state on. Each round starts from the point itself, as a
        chain in another process must, so that a seed gives the same draws in both.
        """
        written = self._written
        self._written = None
        if written is not None and step not in written.steps:
            keys = [slot.key for slot in self.slots.values()]
            if all(point[key] is written.point[key] for key in keys):
                return written.flat, written.latents, written.steps | {step}
        values = {
            name: _backward(slot.transform, point[slot.key]) for name, slot in self.slots.items()
        }
        flat = self.mixture.parameters.pack(self.mixture.absorb(values))
        return flat, self.gaps.expand(self.gaps.absorb(values)), {step}

    def variables(self, params: Parameters, latents: Latents, names: Collection[str]) -> Point:
        """The values of some of the mixture's free variables, in the data's units."""
        is_latent = [name in self.latent_names for name in names]
        exported: Variables = {}
        if not all(is_latent):
            exported |= self.mixture.export(params)
        if any(is_latent):
            exported |= self.gaps.export(self.gaps.compact(latents), params)
        return {name: exported[name][1] for name in names}

    def _updated(self, point: Point, values: Point) -> Point:
        """A copy of `point` with these `values`, which are not yet transformed."""
        point = dict(point)
        for name, value in values.items():
            slot = self.slots[name]
            point[slot.key] = _forward(slot.transform, value)
        return point

    def write(
        self, point: Point, flat: Array, latents: Latents, steps: set[str], names: set[str]
    ) -> Point:
        """Put the variables in `names` into a new point, and keep the state for the next step."""
        values: Point = {}
        if names:
            values = self.variables(self.mixture.parameters.views(flat), latents, names)
        point = self._updated(point, values)
        self._written = _WrittenState(dict(point), flat, latents, steps)
        return point

    def redraw_latents(
        self, params: Parameters, latents: Latents | None, held: set[str], rng: np.random.Generator
    ) -> Latents:
        """Update the latents that are not `held`, given those that are."""
        mixture = self.mixture
        gaps = self.gaps
        values = gaps.cells.values.copy()
        codes = gaps.cells.codes.copy()
        given_params = params
        given_codes = codes
        if latents is not None:
            # A latent that is held is treated as if it were observed.
            for name in held & gaps.latents.keys():
                mask = gaps.latents[name].mask
                places = gaps.rows[mask], gaps.columns[mask]
                values[places] = latents.completed[places]
            for column, names in mixture.categorical.names.items():
                if names.unobserved in held:
                    codes[:, column.at] = latents.codes[:, column.at]
            if LABELS in held:
                given_params, given_codes = mixture.categorical.pin(params, codes, latents.labels)
        cells = gaps.cells._replace(values=values, codes=given_codes)
        drawn = draw_latents(mixture, given_params, cells, rng, latents)
        levels = mixture.categorical.draw_codes(params, drawn.labels, rng)
        return drawn._replace(codes=np.where(codes < 0, levels, codes))

    @cached_property
    def _chain(self) -> Chain:
        """A chain that is kept for its buffers. `sweep` sets its state and its generator."""
        start = self.mixture.parameters.views(self.mixture.parameters.start)
        source = self.specification.dataset.source
        return Chain(self.mixture, source, start, np.random.default_rng(), 0, slice(None))

    def sweep(self, flat: Array, latents: Latents, rng: np.random.Generator) -> Latents:
        """Make some whole sweeps of a small table, update `flat`, and return the new latents."""
        chain = self._chain
        state = chain.rows.latents
        row_at = chain.trace.row_at  # the chain holds the rows in another order
        chain.flat[:] = flat
        chain.rng = rng
        state.labels[row_at] = latents.labels
        state.completed[row_at] = latents.completed
        state.extras[row_at] = latents.extras

        n_sweeps = np.clip(_WORK_PER_DRAW // self.specification.sweep_cost, 1, _MOST_SWEEPS)
        chain.advance(np.full(int(n_sweeps), -1))

        flat[:] = chain.flat
        labels = state.labels[row_at]
        codes = self.gaps.cells.codes
        if (codes < 0).any():
            drawn = self.mixture.categorical.draw_codes(chain.params, labels, rng)
            codes = np.where(codes < 0, drawn, codes)
        return Latents(labels, state.completed[row_at], state.extras[row_at], codes)

    @cached_property
    def _starts(self) -> Starts:
        return Starts(stand_in(self.mixture), self.specification.dataset.start_rows)

    def start(
        self, rng: np.random.Generator, params: Parameters | None = None
    ) -> tuple[Parameters, Latents]:
        """A starting state, at `params` if they are given, and otherwise from a short search."""
        params = params or chain_start(self.specification, self._starts, rng)
        return params, self.redraw_latents(params, None, set(), rng)

    def restart(self, point: Point, held: set[str], rng: np.random.Generator) -> Point:
        """Move the variables that are not `held` to a new start.

        The start's components are put in the order that suits the user's terms best.
        """
        params, latents = self.start(rng)
        n_components = self.mixture.n_components

        def start_in_order(order: Array, names: Collection[str]) -> Point:
            labels = np.argsort(order).astype(np.int32)[latents.labels]
            permuted = self.mixture.permute(params, order)
            values = self.variables(permuted, latents._replace(labels=labels), names)
            return self._updated(point, values)

        best_order = np.arange(n_components)
        if held and n_components > 1 and not self.mixture.law.is_capped:
            logp = self.model.compile_fn(
                self.model.logp(self.added_terms),
                inputs=self.model.value_vars,
                on_unused_input="ignore",
            )

            def score(order: Array) -> float:
                return np.nan_to_num(logp(start_in_order(order, self.slots)), nan=-np.inf)

            orders = islice(permutations(range(n_components)), _MOST_ORDERS)
            best_order = max(map(np.array, orders), key=score)
        return start_in_order(best_order, self.slots.keys() - held)

    def sample(self, start: Parameters | None, rng: np.random.Generator, **options: Any) -> Any:
        """Run `pm.sample`, which finds the Gibbs steps by itself."""
        options["initvals"] = None
        if start:
            params, latents = self.start(rng, start)
            options["initvals"] = self.variables(params, latents, self.slots)
        # PyMC leaves forked chains all of BLAS's threads, which stall small solves on busy cores.
        with self.model, single_threaded_blas():
            return pm.sample(random_seed=rng, compute_convergence_checks=False, **options)
