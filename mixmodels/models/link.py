"""The link between a PyMC model and its mixture: points both ways, and what the user added."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from scipy.special import softmax

from mixmodels.arrays import Array, Parameters
from mixmodels.inference.prediction import draw_latents
from mixmodels.inference.search import chain_start
from mixmodels.inference.specification import Specification
from mixmodels.inference.starts import Starts
from mixmodels.kernels.records import Latents
from mixmodels.mixtures.mixture import pin_labels
from mixmodels.mixtures.weights import safe_log
from mixmodels.results.conversion import Cells

Point = dict[str, Array]


def _backward(transform: Any, value: Array) -> Array:
    """PyMC's transforms in NumPy, which spares compiling a graph for each."""
    if transform is None:
        return value
    if transform.name == "log":
        return np.exp(value)
    if transform.name == "simplex":
        return softmax(np.concatenate([value, -value.sum(-1, keepdims=True)], axis=-1), axis=-1)
    return transform.backward_array(value)


def _forward(transform: Any, value: Array) -> Array:
    if transform is None:
        return np.array(value)
    if transform.name == "log":
        return np.asarray(safe_log(value))
    if transform.name == "simplex":
        logs = safe_log(value)
        return logs[..., :-1] - logs.mean(-1, keepdims=True)
    return transform.forward_array(value)


class Link:
    def __init__(self, specification: Specification, cells: Cells, model: pm.Model) -> None:
        self.specification, self.cells, self.mixture = specification, cells, specification.mixture
        self.own_names = frozenset(model.named_vars)
        # By free variable: its name in a point, and its transform.
        self.slots = {
            rv.name: (model.rvs_to_values[rv].name, model.rvs_to_transforms[rv])
            for rv in model.free_RVs
        }
        self.gaps = cells.gaps()
        names = (
            "z",
            "y_unobserved",
            "half_normals",
            *(column.unobserved for column, *_ in self.gaps),
        )
        self.latent_names = tuple(name for name in names if name in self.slots)

    def _added_terms(self, model: pm.Model) -> list[Any]:
        return [
            term
            for term in (*model.basic_RVs, *model.potentials)
            if term.name not in self.own_names
        ]

    def is_extended(self, model: pm.Model) -> bool:
        """Whether the user has added to the joint density."""
        return bool(self._added_terms(model))

    def has_additions(self, model: pm.Model) -> bool:
        """Whether there is anything that only PyMC can compute, a Deterministic included."""
        return self.is_extended(model) or any(
            each.name not in self.own_names for each in model.deterministics
        )

    def held(self, model: pm.Model) -> set[str]:
        """The mixture's variables on which an added term depends, so that none is conjugate."""
        inputs = [term for term in self._added_terms(model) if term not in model.basic_RVs]
        inputs += [
            each
            for rv in self._added_terms(model)
            if rv in model.basic_RVs
            for each in rv.owner.inputs
        ]
        # Observed values can be expressions of other variables too.
        inputs += [
            model.rvs_to_values[rv] for rv in model.observed_RVs if rv.name not in self.own_names
        ]
        found = set(ancestors(inputs, blockers=model.basic_RVs))
        return {
            rv.name
            for rv in model.free_RVs
            if rv.name in self.slots and {rv, model.rvs_to_values[rv]} & found
        }

    def read(self, point: Point) -> tuple[Parameters, Latents]:
        variables = {
            name: _backward(transform, point[key]) for name, (key, transform) in self.slots.items()
        }
        if self.mixture.n_components == 1:
            classes = np.shape(variables.get("class_probs", 0.0))
            variables |= {"weights": np.ones((*classes, 1)), "stick_logits": np.zeros(0)}
        cells = self.cells
        completed, codes = cells.values.copy(), cells.codes.copy()
        if "y_unobserved" in variables:
            completed[cells.missing] = cells.from_units(variables["y_unobserved"])
        for column, j, rows in self.gaps:
            codes[rows, j] = column.levels.start + variables[column.unobserved]
        half_normals = variables.get("half_normals", np.zeros((len(codes), 0)))
        latents = Latents(
            variables["z"].astype(np.int32), completed, np.ascontiguousarray(half_normals), codes
        )
        return self.mixture.absorb(variables), latents

    def variables(self, params: Parameters, latents: Latents) -> dict[str, Array]:
        """The values of the mixture's free variables, in the data's units."""
        found = {name: value for name, (_, value) in self.mixture.export(params).items()} | {
            "z": latents.labels.astype(np.int64),
            "y_unobserved": self.cells.to_units(latents.completed[self.cells.missing]),
            "half_normals": latents.half_normals,
        }
        for column, j, rows in self.gaps:
            found[column.unobserved] = (latents.codes[rows, j] - column.levels.start).astype(
                np.int64
            )
        return {name: found[name] for name in self.slots}

    def write(self, point: Point, params: Parameters, latents: Latents, names: Any) -> Point:
        variables, point = self.variables(params, latents), dict(point)
        for name in names:
            key, transform = self.slots[name]
            point[key] = _forward(transform, variables[name])
        return point

    def redraw_latents(
        self, params: Parameters, latents: Latents | None, held: set[str], rng: np.random.Generator
    ) -> Latents:
        """Update the latents that are not `held`, given those that are."""
        mixture, values, codes = self.mixture, self.cells.values, self.cells.codes.copy()
        given, seen = params, codes
        if latents is not None:
            values = latents.completed if "y_unobserved" in held else values
            for column, j, _ in self.gaps:
                codes[:, j] = (latents.codes if column.unobserved in held else codes)[:, j]
            if "z" in held:
                given, seen = pin_labels(params, codes, latents.labels)
        drawn = draw_latents(mixture, given, values, seen, rng, latents)
        levels = mixture.categorical.draw_codes(params["log_levels"], drawn.labels, rng)
        return drawn._replace(codes=np.where(codes < 0, levels, codes))

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.mixture.for_starts(), *self.specification.dataset.start_rows)

    def start(
        self, rng: np.random.Generator, params: Parameters | None = None
    ) -> tuple[Parameters, Latents]:
        params = params or chain_start(self.specification, self._starts, rng)
        return params, self.redraw_latents(params, None, set(), rng)

    def sample(
        self, model: pm.Model, start: Parameters | None, rng: np.random.Generator, **options: Any
    ) -> Any:
        """`pm.sample`, which finds the Gibbs steps by itself."""
        initvals = None if start is None else self.variables(*self.start(rng, start))
        with model:
            return pm.sample(
                initvals=initvals, random_seed=rng, compute_convergence_checks=False, **options
            )
