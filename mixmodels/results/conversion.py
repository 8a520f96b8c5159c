"""A chain's draws to ArviZ's groups, in the data's units and PyMC's names, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import DataError
from mixmodels.inference.gibbs import Draws
from mixmodels.inference.specification import Specification
from mixmodels.mixtures.parts import Variables
from mixmodels.tables.kinds import as_numbers
from mixmodels.tables.layout import row_labels


def as_dataset(
    variables: Variables, coords: Mapping[str, Any], batch: Sequence[int] = ()
) -> xr.Dataset:
    """Variables whose values start with `batch` chains and draws, with the coordinates they use."""
    lead = ("chain", "draw")[: len(batch)]
    arrays = {name: ((*lead, *dims), values) for name, (dims, values) in variables.items()}
    dataset = xr.Dataset(arrays, attrs={"inference_library": "mixmodels"})
    labels = {
        dim: np.asarray(coords.get(str(dim), range(size))) for dim, size in dataset.sizes.items()
    }
    return dataset.assign_coords(labels)


class Cells:
    """A fitted table's cells, in the order that the PyMC model lists them: row by row."""

    def __init__(self, specification: Specification) -> None:
        self.mixture, frame = specification.mixture, specification.dataset.table.frame
        self.layout = self.mixture.layout
        self.values, self.codes = self.layout.encode(frame)
        self.numbers = np.column_stack(
            [as_numbers(frame.iloc[:, own]) for own in self.layout.numeric]
        )
        self.missing = np.isnan(self.values)
        self.missing_rows, self.missing_columns = np.nonzero(self.missing)
        self.coords = self.mixture.coordinates() | {"row": row_labels(frame)}

    def to_units(self, cells: Array) -> Array:
        columns = self.missing_columns
        return self.layout.center[columns] + self.layout.scale[columns] * cells

    def from_units(self, cells: Array) -> Array:
        columns = self.missing_columns
        return (cells - self.layout.center[columns]) / self.layout.scale[columns]

    def gaps(self) -> list[tuple[Any, int, Array]]:
        """Each categorical column that has missing cells, its number, and their rows."""
        found = (
            (column, j, np.flatnonzero(self.codes[:, j] < 0))
            for j, column in enumerate(self.mixture.categorical.columns)
        )
        return [entry for entry in found if len(entry[2])]

    def constant_groups(self) -> dict[str, xr.Dataset]:
        observed: Variables = {"y_observed": (("observed_cell",), self.numbers[~self.missing])}
        for column, codes in zip(self.mixture.categorical.columns, self.codes.T, strict=True):
            observed[column.observed] = (
                (f"{column.observed}_cell",),
                codes[codes >= 0] - column.levels.start,
            )
        groups = {"observed_data": as_dataset(observed, {})}
        if len(self.missing_rows):
            places: Variables = {
                "missing_row": (("missing_cell",), self.coords["row"][self.missing_rows]),
                "missing_column": (
                    ("missing_cell",),
                    np.array(self.layout.names)[self.missing_columns],
                ),
            }
            groups["constant_data"] = as_dataset(places, {})
        return groups

    def latent_variables(self, draws: Draws) -> Variables:
        """`z` and the missing cells. Categorical ones that a sweep skipped are drawn now."""
        assert draws.labels is not None and draws.cells is not None
        variables: Variables = {"z": (("row",), draws.labels.astype(np.int64))}
        if len(self.missing_rows):
            variables["y_unobserved"] = ("missing_cell",), self.to_units(draws.cells)
        if draws.half_normals is not None and draws.half_normals.size:
            variables["half_normals"] = ("row", "column"), draws.half_normals
        rng, first = np.random.default_rng(draws.labels[:, 0].ravel()[:1000].astype(np.uint32)), 0
        for column, _, rows in self.gaps():
            if draws.codes is None:
                steps = np.cumsum(
                    np.exp(draws.params["log_levels"][..., column.levels, :]), axis=-2
                )
                labels = draws.labels[..., rows]
                levels, uniform = np.zeros(labels.shape, np.int64), rng.random(labels.shape)
                for step in np.moveaxis(steps, -2, 0)[:-1]:
                    levels += np.take_along_axis(step, labels, axis=-1) <= uniform
            else:
                levels, first = draws.codes[..., first : first + len(rows)], first + len(rows)
            variables[column.unobserved] = (f"{column.unobserved}_cell",), levels
        return variables

    def replicates(self, draws: Sequence[Parameters], rng: np.random.Generator) -> Array:
        """For each draw, a new table's cells in the places of the observed ones."""
        tables = (
            self.mixture.simulate(params, len(self.values), rng).completed for params in draws
        )
        return np.array(
            [(self.layout.center + self.layout.scale * each)[~self.missing] for each in tables]
        )

    def read_draws(self, posterior: xr.Dataset) -> Draws:
        """The inverse of exporting: draws from the posterior group of `pm.sample`."""
        arrays = {
            str(name): variable.transpose("chain", "draw", ...).to_numpy()
            for name, variable in posterior.data_vars.items()
        }
        n_components, batch = (
            self.mixture.n_components,
            (posterior.sizes["chain"], posterior.sizes["draw"]),
        )
        if n_components == 1:  # these are constants then, or empty, and may not have been stored
            arrays.setdefault("stick_logits", np.zeros((*batch, 0)))
        if not len(self.missing_rows):
            arrays["y_unobserved"] = np.zeros((*batch, 0))
        try:
            params, labels = self.mixture.absorb(arrays), arrays["z"].astype(np.int16)
            cells = self.from_units(arrays["y_unobserved"])
            codes = [arrays[column.unobserved] for column, _, _ in self.gaps()]
            if (
                labels.shape[-1] != len(self.values)
                or params["log_weights"].shape[-1] != n_components
            ):
                raise ValueError("the numbers of rows or components differ")
        except KeyError as error:
            raise DataError(
                f"The draws lack the variable {error}. Sample without var_names=."
            ) from None
        except ValueError as error:
            raise DataError(f"These draws are not from this model: {error}.") from None
        counts = np.stack([(labels == k).sum(-1) for k in range(n_components)], axis=-1).astype(
            float
        )
        joined = np.concatenate(codes, axis=-1) if codes else None
        return Draws(
            params,
            counts,
            np.full(batch, np.nan),
            labels,
            cells,
            arrays.get("half_normals"),
            joined,
        )
