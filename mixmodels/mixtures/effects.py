"""Group effects: an offset to each row's mean, which all the components share.

    a row - the effects of its group ~ the rows' mixture
    (a group's effects, the columns that are constant within it) ~ the groups' mixture

So the groups form a second, smaller table, with a mixture of its own. The rows' mixture holds that
one's parameters and latents among its own parameters, under names that start with "group_".
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.matrices import inverse_each
from mixmodels.kernels.records import Latents, Rows
from mixmodels.mixtures.declarations import Space, Variable, Variables
from mixmodels.mixtures.kernels.effects import Level, draw_effects
from mixmodels.mixtures.mixture import Mixture, Offsets
from mixmodels.mixtures.parts import Block, Sweep
from mixmodels.tables.kinds import Cells, Numeric
from mixmodels.tables.labels import plain_labels
from mixmodels.tables.layout import Layout
from mixmodels.tables.patterns import group_rows

_PREFIX = "group_"
LATENTS = "group_latents"  # (groups, the columns of their table), with the effects first
LABELS = "group_labels"  # as floats, and negative before the first draw
_LEAST_EFFECT_VARIANCE = 1e-6


def layout_of_groups(layout: Layout) -> Layout:
    """The groups' table: an effect on each of the rows' latents, and then the shared columns."""
    assert layout.grouping
    effects = [
        Numeric(position=-1, label=f"effect on {name}", floor=_LEAST_EFFECT_VARIANCE)
        for name in layout.names
    ]
    return Layout.of([*effects, *layout.grouping.shared], 0.0)


def _prefixed(dims: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(_PREFIX + dim if dim.startswith(("component", "column")) else dim for dim in dims)


@dataclass(frozen=True, eq=False)
class GroupEffects(Offsets):
    of_groups: Mixture
    shared_limits: Array  # (groups, shared latents, 2): the observed part of the groups' table

    @cached_property
    def parameters(self) -> tuple[Variable, ...]:  # type: ignore[override]
        of_groups = [
            Variable(_PREFIX + name, _prefixed(dims), space=Space.HYPER, start=start)
            for name, dims, *_, start in self.of_groups.parameters.variables
        ]
        latents = Variable(LATENTS, ("group", "group_column"), space=Space.HYPER, start=0.0)
        labels = Variable(LABELS, ("group",), space=Space.HYPER, start=-1.0)
        return (*of_groups, latents, labels)

    def coordinates(self) -> dict[str, Any]:
        names = plain_labels(self.of_groups.layout.names)
        return {
            "group": range(len(self.shared_limits)),
            "group_component": range(self.of_groups.n_components),
            "group_column": names,
            "group_column_": names,
        }

    def of_other_groups(self, shared_limits: Array) -> "GroupEffects":
        return replace(self, shared_limits=shared_limits)

    def group_parameters(self, params: Parameters) -> Parameters:
        """Views of the groups' mixture's parameters, under their own names."""
        names = (variable.name for variable in self.of_groups.parameters.variables)
        return {name: params[_PREFIX + name] for name in names}

    def offsets(self, params: Parameters, groups: Array) -> Array:
        """A row of no known group gets the mean effect."""
        effects = params[LATENTS][:, : self.layout.size]
        return np.vstack([effects, effects.mean(0)])[groups[:, 0]]

    def new_offsets(self, params: Parameters, n_rows: int, rng: np.random.Generator) -> Array:
        groups = self.of_groups.simulate(self.group_parameters(params), n_rows, rng)
        return groups.completed[:, : self.layout.size]

    @cached_property
    def _sorted_groups(self) -> tuple[Rows, Array]:
        """The groups' table with effects of zero, and the group of each of its rows."""
        effects = np.zeros((len(self.shared_limits), self.layout.size, 2))
        return group_rows(Cells.within(np.hstack([effects, self.shared_limits])))

    def _group_latents(self, params: Parameters) -> Latents:
        """A copy, in the order of `_sorted_groups`."""
        rows, order = self._sorted_groups
        latents = self.of_groups.new_latents(rows.codes)
        latents.labels[:] = params[LABELS][order]
        latents.completed[:] = params[LATENTS][order]
        return latents

    def _draw_groups(self, params: Parameters, rng: np.random.Generator) -> None:
        """The groups' labels and unknown shared cells, given their effects."""
        rows, order = self._sorted_groups
        values = rows.values.copy()
        # The effects have no intervals, so they come first among the plain columns.
        values[:, : self.layout.size] = params[LATENTS][order, : self.layout.size]
        latents = self._group_latents(params)
        rows = rows._replace(values=values)
        # This serves rows with no interval too, and spares the statistics of a whole I-step.
        family = self.of_groups.interval_family
        family.draw_in_limits(rows, self.group_parameters(params), latents, rng)
        params[LABELS][order] = latents.labels
        params[LATENTS][order] = latents.completed

    def draw_latents(self, sweep: Sweep) -> None:
        """All the groups' latents, given the parameters of both mixtures."""
        assert sweep.grouped
        params = sweep.params
        self._draw_groups(params, sweep.rng)
        of_groups = self.group_parameters(params)
        row_precision = inverse_each(params["cov"])
        rows = Level(sweep.latents.completed, sweep.latents.labels, params["mu"], row_precision)
        labels = params[LABELS].astype(np.int32)
        groups = Level(params[LATENTS], labels, of_groups["mu"], inverse_each(of_groups["cov"]))
        draw_effects(rows, sweep.grouped, groups, sweep.rng)

    def _draw_group_parameters(self, sweep: Sweep) -> None:
        if sweep.params[LABELS][0] < 0:  # the groups have no latents to learn from yet
            return
        params = self.group_parameters(sweep.params)
        latents = self._group_latents(sweep.params)
        stats = self.of_groups.family.statistics(params, latents, sweep.rng)
        for block in self.of_groups.blocks:
            block.update(Sweep(params, sweep.flat, stats, latents, sweep.rng))

    def blocks(self) -> Iterator[Block]:
        yield Block("group_parameters", (), self._draw_group_parameters)
        yield Block("group_effects", ("effects",), self.draw_latents)

    def export(self, params: Parameters) -> Variables:
        return {"effects": (("group", "column"), params[LATENTS][..., : self.layout.size])}

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        params[LATENTS][..., : self.layout.size] = variables["effects"]
