"""A fitted table's gaps and latents as public variables, in the data's units, and back."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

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

# The most labels that seed the draws of missing levels. More would only make seeding slower.
_MOST_SEED_LABELS = 1000


class CellSubset(NamedTuple):
    """The latent cells that one public variable holds."""

    kind: str  # "missing" or "interval", which starts the name of the variable's dimension
    mask: Array  # over all the latent cells


class Gaps:
    """The places of a table's latent cells and missing levels.

    Latent cells are listed row by row, as the PyMC model has them, and levels column by column.
    """

    def __init__(self, mixture: Mixture, frame: pd.DataFrame) -> None:
        layout = mixture.layout
        self.mixture = mixture
        self.layout = layout
        self.cells = layout.encode(frame)
        series = layout.series(frame)
        self.missing = np.isnan(self.cells.values)
        by_column = [column.numbers(series) for column in layout.numeric]
        self.numbers = np.hstack([np.zeros((len(frame), 0)), *by_column])
        self.rows, self.columns = np.nonzero(self.missing)
        self.center = layout.center[self.columns]
        self.scale = layout.scale[self.columns]
        in_interval = self.cells.in_interval[self.missing]
        subsets = {
            MISSING_CELLS: CellSubset("missing", ~in_interval),
            INTERVAL_CELLS: CellSubset("interval", in_interval),
        }
        self.latents = {name: subset for name, subset in subsets.items() if subset.mask.any()}
        self.level_columns, self.level_rows = np.nonzero(self.cells.codes.T < 0)
        self.coords = self.mixture.coordinates | {"row": row_labels(frame)}
        # By public name: which of the missing levels are one column's.
        self.levels = {
            names.unobserved: self.level_columns == column.at
            for column, names in self.mixture.categorical.names.items()
            if column.at in self.level_columns
        }

    def filled(self, numbers: Array, levels: Array | None) -> Cells:
        """The table's cells, with `numbers` in the latent cells and any `levels` in their gaps."""
        values = self.cells.values.copy()
        codes = self.cells.codes.copy()
        values[self.missing] = numbers
        if levels is not None:
            first = self.layout.level_starts[self.level_columns]
            codes[self.level_rows, self.level_columns] = first + levels
        return Cells.plain(values, codes)

    @property
    def limits(self) -> Array:
        """The lower and upper limits (interval cell, 2), in the data's units."""
        inside = self.latents[INTERVAL_CELLS].mask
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
        """Turn one draw of the gaps alone into completed rows."""
        cells = self.filled(hidden.cells, hidden.codes)
        return Latents(hidden.labels.astype(np.int32), cells.values, hidden.extras, cells.codes)

    def compact(self, latents: Latents) -> Hidden:
        """Turn completed rows into the gaps alone. They may have batch dimensions."""
        codes = latents.codes[..., self.level_rows, self.level_columns]
        levels = codes - self.layout.level_starts[self.level_columns]
        cells = latents.completed[..., self.rows, self.columns]
        return Hidden(latents.labels, cells, latents.extras, levels)

    def rows_of(self, name: str) -> Array:
        """The row of each entry of a latent variable, in a shape that broadcasts to its own."""
        if name in self.latents:
            return self.rows[self.latents[name].mask]
        if name in self.levels:
            return self.level_rows[self.levels[name]]
        dims = {latent.name: latent.dims for latent in self.mixture.family.latents}
        n_axes = len(dims.get(name, ["row"]))
        return np.arange(len(self.missing)).reshape(-1, *[1] * (n_axes - 1))

    def _draw_levels(self, labels: Array, params: Parameters) -> Array:
        """Draw the missing levels given the labels, since a sweep does not draw them."""
        # The labels are the seed, so the same draws always give the same levels.
        rng = np.random.default_rng(labels[:, 0].ravel()[:_MOST_SEED_LABELS].astype(np.uint32))
        labels = labels[..., self.level_rows]
        levels = np.zeros(labels.shape, np.int64)
        uniform = rng.random(labels.shape)
        for column in self.layout.categorical:
            cumulative = self.mixture.categorical.probabilities(params, column).cumsum(-1)
            in_column = self.level_columns == column.at
            # The level is the number of cumulative probabilities that the uniform draw reaches.
            for by_component in np.moveaxis(cumulative, -1, 0)[:-1]:
                thresholds = np.take_along_axis(by_component, labels[..., in_column], -1)
                levels[..., in_column] += thresholds <= uniform[..., in_column]
        return levels

    def export(self, hidden: Hidden, params: Parameters) -> Variables:
        """Turn draws of the latents into public variables, in the data's units."""
        extras = self.mixture.extras.views(hidden.extras)
        variables: Variables = {LABELS: (("row",), hidden.labels.astype(np.int64))}
        numbers = self.center + self.scale * hidden.cells
        for name, (kind, mask) in self.latents.items():
            variables[name] = (f"{kind}_cell",), numbers[..., mask]
        for latent in self.mixture.family.latents:
            variables |= latent.export(extras[latent.name], self.layout)
        levels = self._draw_levels(hidden.labels, params) if hidden.codes is None else hidden.codes
        for name, mask in self.levels.items():
            variables[name] = (f"{name}_cell",), levels[..., mask]
        return variables

    def absorb(self, variables: Mapping[str, Array]) -> Hidden:
        """Turn public variables back into draws of the latents, which undoes `export`."""
        labels = variables[LABELS].astype(np.int16)
        batch = labels.shape[:-1]
        numbers = np.zeros((*batch, len(self.rows)))
        for name, subset in self.latents.items():
            numbers[..., subset.mask] = variables[name]
        extras = {
            latent.name: latent.absorb(variables, self.layout)
            for latent in self.mixture.family.latents
        }
        no_levels = np.zeros((*batch, 0), np.int64)  # gives the shape if no level is missing
        return Hidden(
            labels,
            (numbers - self.center) / self.scale,
            self.mixture.extras.pack(extras, labels.shape),
            np.concatenate([no_levels, *(variables[name] for name in self.levels)], axis=-1),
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
        """ArviZ's groups for the observed cells, and for the places of the latent ones."""
        observed: Variables = {}
        if self.layout.size:
            observed["y_observed"] = ("observed_cell",), self.numbers[~self.missing]
        for column, names in self.mixture.categorical.names.items():
            levels = self.cells.codes[:, column.at] - column.first_code
            observed[names.observed] = (f"{names.observed}_cell",), levels[levels >= 0]
        places: Variables = {}
        for kind, mask in self.latents.values():
            dims = (f"{kind}_cell",)
            places[f"{kind}_row"] = dims, self.coords["row"][self.rows[mask]]
            places[f"{kind}_column"] = dims, np.array(self.layout.names)[self.columns[mask]]
            if kind == "interval":
                lower, upper = self.limits.T
                places["interval_lower"] = dims, lower
                places["interval_upper"] = dims, upper
        groups = {"observed_data": observed}
        if places:
            groups["constant_data"] = places
        return groups

    def observed_places(self) -> dict[str, Array]:
        """The row and the column of each entry of `y_observed`, by their public names."""
        rows, columns = np.nonzero(~self.missing)
        return {
            "observed_row": self.coords["row"][rows],
            "observed_column": np.array(self.layout.names)[columns],
        }

    def replicates(self, draws: Sequence[Parameters], rng: np.random.Generator) -> Variables:
        """For each draw, a new table's cells in the places of the observed ones."""
        covariates = self.cells.covariates
        tables = [
            self.mixture.simulate(params, len(covariates), rng, covariates) for params in draws
        ]
        standardised = np.array([table.completed for table in tables])
        numbers = self.layout.center + self.layout.scale * standardised
        variables: Variables = {}
        if self.layout.size:
            variables["y_observed"] = ("observed_cell",), numbers[:, ~self.missing]
        for column, names in self.mixture.categorical.names.items():
            seen = self.cells.codes[:, column.at] >= 0
            codes = np.array([table.codes[seen, column.at] for table in tables])
            variables[names.observed] = (f"{names.observed}_cell",), codes - column.first_code
        return variables
