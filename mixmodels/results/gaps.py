"""A fitted table's gaps and latents as public variables, in the data's units, and back."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import DataError
from mixmodels.inference.gibbs import Draws, Hidden
from mixmodels.kernels.records import Latents
from mixmodels.mixtures.declarations import Variables
from mixmodels.mixtures.mixture import INTERVAL_CELLS, LABELS, MISSING_CELLS, Mixture
from mixmodels.tables.kinds import Cells, Discrete
from mixmodels.tables.labels import row_labels


class Gaps:
    """Latent cells are listed row by row, as the PyMC model has them, and levels by column."""

    def __init__(self, mixture: Mixture, frame: pd.DataFrame) -> None:
        self.mixture = mixture
        layout = self.layout = self.mixture.layout
        self.cells = layout.encode(frame)
        series, self.missing = layout.series(frame), np.isnan(self.cells.values)
        self.numbers = np.hstack([column.numbers(series) for column in layout.numeric])
        self.rows, self.columns = np.nonzero(self.missing)
        self.center, self.scale = layout.center[self.columns], layout.scale[self.columns]
        inside = self.cells.in_interval[self.missing]
        # By public name: its dimension, and which of the latent cells are its own.
        found = {MISSING_CELLS: ("missing", ~inside), INTERVAL_CELLS: ("interval", inside)}
        self.latents = {name: each for name, each in found.items() if each[1].any()}
        self.level_columns, self.level_rows = np.nonzero(self.cells.codes.T < 0)
        self.coords = self.mixture.coordinates | {"row": row_labels(frame)}
        # By public name: which of the missing levels are one column's.
        self.levels = {
            names.unobserved: self.level_columns == column.at
            for column, names in self.mixture.categorical.names.items()
            if column.at in self.level_columns
        }

    def filled(self, numbers: Array, levels: Array | None) -> Cells:
        values, codes = self.cells.values.copy(), self.cells.codes.copy()
        values[self.missing] = numbers
        if levels is not None:
            first = self.layout.level_starts[self.level_columns]
            codes[self.level_rows, self.level_columns] = first + levels
        return Cells.plain(values, codes)

    @property
    def limits(self) -> Array:
        """(interval cells, 2), in the data's units."""
        inside = self.latents[INTERVAL_CELLS][1]
        limits = self.cells.limits[self.rows[inside], self.columns[inside]]
        return self.center[inside, None] + self.scale[inside, None] * limits

    def drawn_levels(self, column: Discrete, cells: Array) -> tuple[Array, Array]:
        """The rows that lack a column, and their levels in draws of the latent `cells`."""
        rows = np.flatnonzero(column.is_missing(self.cells))
        firsts = np.flatnonzero((self.columns == column.at) & np.isin(self.rows, rows))
        return rows, column.index(cells[..., firsts[:, None] + np.arange(len(column.names))])

    def imputed(self, cells: Array) -> Array:
        """Draws of the gaps, with levels in place of their latents."""
        levels = [self.drawn_levels(column, cells)[1] for column in self.layout.discrete]
        return np.concatenate(
            [cells[..., ~self.layout.is_discrete[self.columns]], *levels], axis=-1
        )

    def expand(self, hidden: Hidden) -> Latents:
        cells = self.filled(hidden.cells, hidden.codes)
        return Latents(hidden.labels.astype(np.int32), cells.values, hidden.extras, cells.codes)

    def compact(self, latents: Latents) -> Hidden:
        codes = latents.codes[self.level_rows, self.level_columns]
        levels = codes - self.layout.level_starts[self.level_columns]
        return Hidden(latents.labels, latents.completed[self.missing], latents.extras, levels)

    def _draw_levels(self, labels: Array, params: Parameters) -> Array:
        """A sweep skips the missing levels, which follow from the labels."""
        rng = np.random.default_rng(labels[:, 0].ravel()[:1000].astype(np.uint32))
        labels = labels[..., self.level_rows]
        levels, uniform = np.zeros(labels.shape, np.int64), rng.random(labels.shape)
        for column in self.layout.categorical:
            steps = self.mixture.categorical.probabilities(params, column).cumsum(-1)
            own = self.level_columns == column.at
            for step in np.moveaxis(steps, -1, 0)[:-1]:
                levels[..., own] += (
                    np.take_along_axis(step, labels[..., own], -1) <= uniform[..., own]
                )
        return levels

    def export(self, hidden: Hidden, params: Parameters) -> Variables:
        layout, extras = self.layout, self.mixture.extras.views(hidden.extras)
        variables: Variables = {LABELS: (("row",), hidden.labels.astype(np.int64))}
        numbers = self.center + self.scale * hidden.cells
        for name, (kind, own) in self.latents.items():
            variables[name] = (f"{kind}_cell",), numbers[..., own]
        for each in self.mixture.family.latents:
            variables |= each.export(extras[each.name], layout)
        levels = self._draw_levels(hidden.labels, params) if hidden.codes is None else hidden.codes
        return variables | {
            name: ((f"{name}_cell",), levels[..., own]) for name, own in self.levels.items()
        }

    def absorb(self, variables: Mapping[str, Array]) -> Hidden:
        layout, labels = self.layout, variables[LABELS].astype(np.int16)
        none = np.zeros((*labels.shape[:-1], 0), np.int64)
        numbers = np.zeros((*labels.shape[:-1], len(self.rows)))
        for name, (_, own) in self.latents.items():
            numbers[..., own] = variables[name]
        extras = {each.name: each.absorb(variables, layout) for each in self.mixture.family.latents}
        return Hidden(
            labels,
            (numbers - self.center) / self.scale,
            self.mixture.extras.pack(extras, labels.shape),
            np.concatenate([none, *(variables[name] for name in self.levels)], axis=-1),
        )

    def read_draws(self, variables: Mapping[str, Array]) -> Draws:
        """Draws from variables whose values start with dimensions (chain, draw)."""
        try:
            hidden = self.absorb(variables)
            batch = hidden.labels.shape[:2]
            params = self.mixture.parameters.pack(self.mixture.absorb(variables, batch), batch)
            if hidden.labels.shape[-1] != len(self.missing):
                raise ValueError("the numbers of rows differ")
        except KeyError as error:
            raise DataError(
                f"The draws lack the variable {error}. Sample without var_names=."
            ) from None
        except ValueError as error:
            raise DataError(f"These draws are not from this model: {error}.") from None
        counts = [
            (hidden.labels == k).sum(-1, dtype=float) for k in range(self.mixture.n_components)
        ]
        views = self.mixture.parameters.views(params)
        return Draws(views, np.stack(counts, axis=-1), np.full(batch, np.nan), hidden)

    def constant_groups(self) -> dict[str, Variables]:
        observed: Variables = {"y_observed": (("observed_cell",), self.numbers[~self.missing])}
        for column, names in self.mixture.categorical.names.items():
            levels = self.cells.codes[:, column.at] - column.first_code
            observed[names.observed] = (f"{names.observed}_cell",), levels[levels >= 0]
        places: Variables = {}
        for kind, own in self.latents.values():
            found = {
                "row": self.coords["row"][self.rows[own]],
                "column": np.array(self.layout.names)[self.columns[own]],
            }
            if kind == "interval":
                found["lower"], found["upper"] = self.limits.T
            places |= {f"{kind}_{name}": ((f"{kind}_cell",), each) for name, each in found.items()}
        return {"observed_data": observed} | ({"constant_data": places} if places else {})

    def replicates(self, draws: Sequence[Parameters], rng: np.random.Generator) -> Variables:
        """For each draw, a new table's cells in the places of the observed ones."""
        tables = [self.mixture.simulate(params, len(self.missing), rng) for params in draws]
        numbers = self.layout.center + self.layout.scale * np.array(
            [each.completed for each in tables]
        )
        found: Variables = {"y_observed": (("observed_cell",), numbers[:, ~self.missing])}
        for column, names in self.mixture.categorical.names.items():
            seen = self.cells.codes[:, column.at] >= 0
            levels = np.array([each.codes[seen, column.at] for each in tables]) - column.first_code
            found[names.observed] = (f"{names.observed}_cell",), levels
        return found
