"""Fits in NetCDF files. `docs/saved-fits.md` describes the format, which must stay readable."""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.inference.gibbs import Draws
from mixmodels.inference.specification import Dataset, Specification
from mixmodels.mixtures.catalogue import build_mixture, recipe_of
from mixmodels.mixtures.parts import Objective
from mixmodels.results.estimate import Estimate
from mixmodels.results.fit import Fit
from mixmodels.results.posterior import Posterior
from mixmodels.tables.files.atomic import replace_atomically
from mixmodels.tables.layout import Layout
from mixmodels.tables.serial import Packer, from_plain, to_plain

FORMAT_VERSION = 1
_SCALINGS = ("center", "scale", "spread", "floor", "logged")
_DRAW_ARRAYS = ("counts", "loglik", "labels", "cells", "half_normals", "codes")


def _describe(specification: Specification, packer: Packer) -> dict[str, Any]:
    mixture, dataset = specification.mixture, specification.dataset
    layout = dataset.layout
    return {
        "model": mixture.name,
        "n_components": mixture.n_components,
        "prior": {"kind": type(mixture.prior).__name__, "fields": asdict(mixture.prior)},
        "inputs": to_plain(list(mixture.inputs)),
        "n_rows": dataset.n_rows,
        "log_jacobian": dataset.log_jacobian,
        "table": packer.pack_table(dataset.table),
        "layout": {
            "numeric": layout.numeric,
            "categorical": layout.categorical,
            "levels": [packer.pack_index(levels) for levels in layout.levels],
            "constants": to_plain(layout.constants),
            "reasons": to_plain(layout.reasons),
            "missing_share": layout.missing_share,
        }
        | {name: getattr(layout, name).tolist() for name in _SCALINGS},
    }


def _rebuild(description: dict[str, Any], packer: Packer) -> Specification:
    table, saved = packer.unpack_table(description["table"]), description["layout"]
    layout = Layout(
        labels=tuple(table.frame.columns),
        numeric=tuple(saved["numeric"]),
        categorical=tuple(saved["categorical"]),
        levels=tuple(map(packer.unpack_index, saved["levels"])),
        constants=from_plain(saved["constants"]),
        reasons=from_plain(saved["reasons"]),
        missing_share=saved["missing_share"],
        **{name: np.array(saved[name]) for name in _SCALINGS},
    )
    name, prior = description["model"], description["prior"]
    kind = {each.__name__: each for each in recipe_of(name).priors}[prior["kind"]]
    inputs = from_plain(description["inputs"])
    mixture = build_mixture(
        name, layout, description["n_components"], kind(**prior["fields"]), inputs
    )
    dataset = replace(Dataset.in_memory(table, layout), n_rows=description["n_rows"])
    vars(dataset)["log_jacobian"] = description["log_jacobian"]  # a Dask table cannot give it again
    return Specification(mixture, dataset)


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


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    packer = Packer([])
    description, groups = _describe(fit._specification, packer), {}
    if isinstance(fit, Estimate):
        params, arrays = fit._params, {"history": fit._history}
        flags = {"loglik": fit.loglik, "converged": fit.converged, "degenerate": fit.degenerate}
        description["estimate"] = flags | {"objective": asdict(fit._objective)}
    else:
        assert isinstance(fit, Posterior)
        params, arrays = (
            fit._draws.params,
            {name: getattr(fit._draws, name) for name in _DRAW_ARRAYS},
        )
        description["posterior"] = {"extended": fit._extended}
        groups = {
            f"pymc/{name}": _without_odd_attributes(each)
            for name, each in fit._extra_groups.items()
        }
    text = np.frombuffer(json.dumps(description).encode(), np.uint8)
    groups |= {
        "/": _as_group({"description": text}).assign_attrs(
            format="mixmodels", format_version=FORMAT_VERSION
        ),
        "parameters": _as_group(params),
        "run": _as_group({name: value for name, value in arrays.items() if value is not None}),
        "table": _as_group({f"blob{number}": blob for number, blob in enumerate(packer.blobs)}),
    }
    with replace_atomically(Path(path)) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf")


def _read(tree: xr.DataTree) -> Fit:
    description = json.loads(tree["description"].to_numpy().tobytes())
    params, arrays, blobs = (
        {str(name): np.array(each) for name, each in tree[group].data_vars.items()}
        for group in ("parameters", "run", "table")
    )
    specification = _rebuild(
        description, Packer([blobs[f"blob{number}"] for number in range(len(blobs))])
    )
    if "estimate" in description:
        flags = description["estimate"]
        return Estimate(
            specification, params, Objective(**flags.pop("objective")), arrays["history"], **flags
        )
    extra = (
        {name: node.to_dataset(inherit=False) for name, node in tree["pymc"].children.items()}
        if "pymc" in tree
        else {}
    )
    draws = Draws(params, **{name: arrays.get(name) for name in _DRAW_ARRAYS})  # type: ignore[arg-type]
    return Posterior(specification, draws, extra, description["posterior"]["extended"])


def load(path: str | os.PathLike[str]) -> Any:
    """The `Estimate` or `Posterior` that `save` wrote to `path`."""
    path = Path(path).expanduser()
    path.stat()  # an absent file is no fault of its content
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            version = tree.attrs.get("format_version", 0)
            if tree.attrs.get("format") != "mixmodels":
                raise DataError(f"{path} is a NetCDF file, but not a fit saved by mixmodels.")
            if version > FORMAT_VERSION:
                raise DataError(
                    f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
                    "this release reads. Upgrade mixmodels."
                )
            return _read(tree.load())
    except DataError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path} is not a fit saved by mixmodels, or it is truncated or damaged ({error}). "
            "Copy it again, or refit."
        ) from error
