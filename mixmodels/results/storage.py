"""Fits in NetCDF files. `docs/saved-fits.md` describes the format, which must stay readable."""

import json
import os
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.families.catalogue import build_mixture, recipe_of
from mixmodels.inference.dataset import Dataset
from mixmodels.inference.em import Optimum
from mixmodels.inference.gibbs import Draws, Hidden
from mixmodels.inference.specification import Specification
from mixmodels.mixtures.parts import Objective
from mixmodels.results.checksum import verify_checksum, write_with_checksum
from mixmodels.results.fitted import Fitted
from mixmodels.results.migration import upgrade_from_1
from mixmodels.results.records import RecordReader, RecordWriter
from mixmodels.tables import kinds
from mixmodels.tables.layout import Layout
from mixmodels.tables.serial import Packer, from_plain, to_plain

FORMAT_VERSION = 3
Read = TypeVar("Read")


class SavedFile(NamedTuple):
    """The contents of a file, before they are made into a fit or an imputer."""

    version: int
    description: dict[str, Any]
    packer: Packer
    tree: xr.DataTree


def _describe_column(column: kinds.Column, writer: RecordWriter) -> dict[str, Any]:
    described: dict[str, Any] = {"kind": type(column).__name__}
    for field in fields(column):
        value = getattr(column, field.name)
        if isinstance(value, pd.Index):
            described[field.name] = writer.packer.pack_index(value)
        elif field.name != "label":  # the table has it
            described[field.name] = writer.write(value)
    return described


def _rebuild_column(saved: dict[str, Any], labels: pd.Index, reader: RecordReader) -> kinds.Column:
    kind = kinds.KINDS[saved.pop("kind")]
    indexes = [field.name for field in fields(kind) if field.type is pd.Index]
    values = {
        name: reader.packer.unpack_index(value) if name in indexes else reader.read(value)
        for name, value in saved.items()
    }
    return kind(label=list(labels)[saved["position"]], **values)


def _describe(fitted: Fitted, packer: Packer) -> dict[str, Any]:
    """Describe the model and its table in values that JSON can hold. Arrays go to `packer`."""
    mixture = fitted.mixture
    dataset = fitted.dataset
    writer = RecordWriter(packer)
    return {
        "model": mixture.name,
        "n_components": mixture.n_components,
        "prior": {"kind": type(mixture.prior).__name__, "fields": asdict(mixture.prior)},
        "inputs": to_plain(list(mixture.inputs or ())),
        "settings": dict(mixture.settings),
        "n_rows": dataset.n_rows,
        "log_jacobian": dataset.log_jacobian,
        "table": packer.pack_table(dataset.table),
        "columns": [_describe_column(column, writer) for column in dataset.layout.columns],
        "arrays": writer.finish(),
        "missing_share": dataset.layout.missing_share,
    }


def _rebuild(saved: dict[str, Any], packer: Packer, weights: Array | None) -> Specification:
    """Make the model and its table again from what `_describe` gave."""
    name = saved["model"]
    table = packer.unpack_table(saved["table"])
    reader = RecordReader(packer, saved.get("arrays"))
    columns = [_rebuild_column(column, table.frame.columns, reader) for column in saved["columns"]]
    layout = Layout.of(columns, saved["missing_share"])
    prior_types = {kind.__name__: kind for kind in recipe_of(name).priors}
    prior = prior_types[saved["prior"]["kind"]](**saved["prior"]["fields"])
    inputs = from_plain(saved["inputs"])
    dataset = replace(Dataset.in_memory(table, layout), n_rows=saved["n_rows"], weights=weights)
    # This sets a cached property. A Dask table is not saved whole, so it cannot be computed again.
    vars(dataset)["log_jacobian"] = saved["log_jacobian"]
    mixture = build_mixture(
        name, layout, saved["n_components"], prior, inputs, **saved.get("settings", {})
    )
    return Specification(mixture, dataset, saved.get("posterior", {}).get("extended", False))


def _as_group(arrays: dict[str, Array]) -> xr.Dataset:
    group = xr.Dataset()
    for name, value in arrays.items():
        dims = [f"{name}_{axis}" for axis in range(value.ndim)]
        # With a checksum, damage gives an error and not another answer.
        group[name] = xr.Variable(dims, value, encoding={"fletcher32": value.size > 0})
    return group


def _without_odd_attributes(group: xr.Dataset) -> xr.Dataset:
    """Drop the attributes and variables that NetCDF cannot hold."""
    plain = {name: value for name, value in group.attrs.items() if type(value) in (str, int, float)}
    # Sampler warnings are Python objects, which only a pickle could hold.
    objects = [name for name, variable in group.data_vars.items() if variable.dtype == object]
    return group.drop_vars(objects).drop_attrs().assign_attrs(plain)


def write_file(
    description: dict[str, Any],
    packer: Packer,
    groups: dict[str, xr.Dataset],
    path: str | os.PathLike[str],
) -> None:
    """Write the description and the packed arrays that every file has, and further `groups`."""
    text = np.frombuffer(json.dumps(description).encode(), np.uint8)
    root = _as_group({"description": text})
    groups = groups | {
        "/": root.assign_attrs(format="mixmodels", format_version=FORMAT_VERSION),
        "table": _as_group({f"blob{number}": blob for number, blob in enumerate(packer.blobs)}),
    }
    write_with_checksum(xr.DataTree.from_dict(groups), path)


def write_fit(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    packer = Packer([])
    draws = fitted.draws
    description = _describe(fitted, packer)
    if fitted.optimum:
        estimate = fitted.optimum._asdict()
        params = estimate.pop("params")
        arrays = {"history": estimate.pop("history")}
        arrays["sample_weight"] = fitted.dataset.weights
        description["estimate"] = estimate | {"objective": fitted.optimum.objective._asdict()}
    else:
        params = draws.params
        arrays = {"counts": draws.counts, "loglik": draws.loglik}
        traced = draws.hidden or draws.probed
        if traced:
            arrays |= traced._asdict()
        description["posterior"] = {"extended": fitted.is_extended, "pinned": fitted.is_pinned}
    groups = {
        f"pymc/{name}": _without_odd_attributes(group) for name, group in fitted.groups.items()
    }
    groups["parameters"] = _as_group(params)
    groups["run"] = _as_group({name: value for name, value in arrays.items() if value is not None})
    write_file(description, packer, groups, path)


def _arrays_in(tree: xr.DataTree, group: str) -> dict[str, Any]:
    return {str(name): np.array(variable) for name, variable in tree[group].data_vars.items()}


def read_fit(file: SavedFile) -> Fitted:
    version, saved, packer, tree = file
    params = _arrays_in(tree, "parameters")
    arrays = _arrays_in(tree, "run")
    if version == 1:
        upgrade_from_1(saved, arrays)
    model = _rebuild(saved, packer, arrays.pop("sample_weight", None))
    estimate = saved.get("estimate")
    if estimate:
        objective = Objective(**estimate.pop("objective"))
        return Fitted.of(model, Optimum(params, objective, arrays["history"], **estimate))
    nodes = tree["pymc"].children if "pymc" in tree else {}
    groups = {name: node.to_dataset(inherit=False) for name, node in nodes.items()}
    draws = Draws(params, arrays.pop("counts"), arrays.pop("loglik"))
    draws = draws.with_latents(Hidden(**arrays) if arrays else None, model.dataset.n_rows)
    return Fitted.of(model, draws, groups=groups, is_pinned=saved["posterior"].get("pinned", False))


def read_file(path: str | os.PathLike[str], read: Callable[[SavedFile], Read]) -> Read:
    """Open a file and pass it to `read`, turning any fault of its content into a `DataError`."""
    path = Path(path).expanduser()
    path.stat()  # so that an absent file raises FileNotFoundError, and not DataError
    try:
        verify_checksum(path)
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            version = tree.attrs.get("format_version", 0)
            if tree.attrs.get("format") != "mixmodels":
                raise DataError(f"{path} is a NetCDF file, but not a fit saved by mixmodels.")
            if version > FORMAT_VERSION:
                raise DataError(
                    f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
                    "this release reads. Upgrade mixmodels."
                )
            tree.load()
            description = json.loads(tree["description"].to_numpy().tobytes())
            blobs = _arrays_in(tree, "table")
            packer = Packer([blobs[f"blob{number}"] for number in range(len(blobs))])
            return read(SavedFile(version, description, packer, tree))
    except DataError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path} is not a fit saved by mixmodels, or it is truncated or damaged ({error}). "
            "Copy it again, or refit."
        ) from error
