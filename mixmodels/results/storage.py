"""Fits in NetCDF files. `docs/saved-fits.md` describes the format, which must stay readable."""

import json
import os
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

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
from mixmodels.tables import kinds
from mixmodels.tables.layout import Layout
from mixmodels.tables.serial import Packer, from_plain, to_plain

FORMAT_VERSION = 2


def _describe_column(column: kinds.Column, packer: Packer) -> dict[str, Any]:
    described: dict[str, Any] = {"kind": type(column).__name__}
    for field in fields(column):
        value = getattr(column, field.name)
        if isinstance(value, pd.Index):
            described[field.name] = packer.pack_index(value)
        elif field.name != "label":  # the table has it
            described[field.name] = to_plain(value)
    return described


def _rebuild_column(saved: dict[str, Any], labels: pd.Index, packer: Packer) -> kinds.Column:
    kind = kinds.KINDS[saved.pop("kind")]
    read = {each.name: packer.unpack_index for each in fields(kind) if each.type is pd.Index}
    found = {name: read.get(name, from_plain)(value) for name, value in saved.items()}
    return kind(label=list(labels)[saved["position"]], **found)


def _describe(fitted: Fitted, packer: Packer) -> dict[str, Any]:
    mixture, dataset = fitted.mixture, fitted.dataset
    return {
        "model": mixture.name,
        "n_components": mixture.n_components,
        "prior": {"kind": type(mixture.prior).__name__, "fields": asdict(mixture.prior)},
        "inputs": to_plain(list(mixture.inputs or ())),
        "settings": dict(mixture.settings),
        "n_rows": dataset.n_rows,
        "log_jacobian": dataset.log_jacobian,
        "table": packer.pack_table(dataset.table),
        "columns": [_describe_column(column, packer) for column in dataset.layout.columns],
        "missing_share": dataset.layout.missing_share,
    }


def _rebuild(saved: dict[str, Any], packer: Packer) -> Specification:
    table, name = packer.unpack_table(saved["table"]), saved["model"]
    columns = [_rebuild_column(each, table.frame.columns, packer) for each in saved["columns"]]
    layout = Layout.of(columns, saved["missing_share"])
    kind = {each.__name__: each for each in recipe_of(name).priors}[saved["prior"]["kind"]]
    prior, inputs = kind(**saved["prior"]["fields"]), from_plain(saved["inputs"])
    dataset = replace(Dataset.in_memory(table, layout), n_rows=saved["n_rows"])
    vars(dataset)["log_jacobian"] = saved["log_jacobian"]  # a Dask table cannot give it again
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
    plain = {name: value for name, value in group.attrs.items() if type(value) in (str, int, float)}
    # Sampler warnings are Python objects, which only a pickle could hold.
    objects = [name for name, each in group.data_vars.items() if each.dtype == object]
    return group.drop_vars(objects).drop_attrs().assign_attrs(plain)


def write_fit(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    packer, draws = Packer([]), fitted.draws
    description = _describe(fitted, packer)
    if fitted.optimum:
        flags = fitted.optimum._asdict()
        params, arrays = flags.pop("params"), {"history": flags.pop("history")}
        description["estimate"] = flags | {"objective": fitted.optimum.objective._asdict()}
    else:
        params, arrays = draws.params, {"counts": draws.counts, "loglik": draws.loglik}
        arrays |= traced._asdict() if (traced := draws.hidden or draws.probed) else {}
        description["posterior"] = {"extended": fitted.is_extended, "pinned": fitted.is_pinned}
    groups = {f"pymc/{name}": _without_odd_attributes(each) for name, each in fitted.groups.items()}
    text = np.frombuffer(json.dumps(description).encode(), np.uint8)
    groups |= {
        "/": _as_group({"description": text}).assign_attrs(
            format="mixmodels", format_version=FORMAT_VERSION
        ),
        "parameters": _as_group(params),
        "run": _as_group({name: value for name, value in arrays.items() if value is not None}),
        "table": _as_group({f"blob{number}": blob for number, blob in enumerate(packer.blobs)}),
    }
    write_with_checksum(xr.DataTree.from_dict(groups), path)


def _read(tree: xr.DataTree, version: int) -> Fitted:
    saved = json.loads(tree["description"].to_numpy().tobytes())
    params, arrays, blobs = (
        {str(name): np.array(each) for name, each in tree[group].data_vars.items()}
        for group in ("parameters", "run", "table")
    )
    if version == 1:
        upgrade_from_1(saved, arrays)
    model = _rebuild(saved, Packer([blobs[f"blob{number}"] for number in range(len(blobs))]))
    if flags := saved.get("estimate"):
        objective = Objective(**flags.pop("objective"))
        return Fitted.of(model, Optimum(params, objective, arrays["history"], **flags))
    nodes = tree["pymc"].children if "pymc" in tree else {}
    groups = {name: node.to_dataset(inherit=False) for name, node in nodes.items()}
    counts, loglik = arrays.pop("counts"), arrays.pop("loglik")
    draws = Draws(params, counts, loglik).with_latents(
        Hidden(**arrays) if arrays else None, model.dataset.n_rows
    )
    return Fitted.of(model, draws, groups=groups, is_pinned=saved["posterior"].get("pinned", False))


def read_fit(path: str | os.PathLike[str]) -> Fitted:
    path = Path(path).expanduser()
    path.stat()  # an absent file is no fault of its content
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
            return _read(tree.load(), version)
    except DataError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path} is not a fit saved by mixmodels, or it is truncated or damaged ({error}). "
            "Copy it again, or refit."
        ) from error
