"""Bringing the content of a saved fit of format 1 to format 2."""

from typing import Any

import numpy as np

from mixmodels.arrays import Array

_SCALING_FIELDS = ("center", "scale", "spread", "floor", "logged")


def upgrade_from_1(saved: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Change a fit's description and its arrays in place."""
    layout = saved.pop("layout")
    saved["columns"] = _columns_of(layout)
    saved["missing_share"] = layout["missing_share"]
    if "labels" in arrays:
        # Format 2 keeps a family's latents in "extras", which is empty if it has none.
        no_extras = np.zeros((*arrays["labels"].shape, 0))
        arrays["extras"] = arrays.pop("half_normals", no_extras)
        if saved["posterior"]["extended"]:
            arrays.setdefault("codes", np.zeros((*arrays["loglik"].shape, 0), int))


def _columns_of(layout: dict[str, Any]) -> list[dict[str, Any]]:
    """One entry for each column, from format 1's one list for each property."""
    columns = {}
    for position, levels in zip(layout["categorical"], layout["levels"], strict=True):
        columns[position] = {"kind": "Category", "levels": levels}
    for j, position in enumerate(layout["numeric"]):
        scaling = {name: layout[name][j] for name in _SCALING_FIELDS}
        columns[position] = {"kind": "Measured"} | scaling
    for position, reason in _items_of(layout["reasons"]):
        columns[position] = {"kind": "Column", "reason": reason}
    for position, value in _items_of(layout["constants"]):
        columns[position] |= {"kind": "Constant", "value": value}
    return [column | {"position": position} for position, column in columns.items()]


def _items_of(saved_dict: dict[str, Any]) -> list[list[Any]]:
    """The pairs [key, value] of a dict that `to_plain` wrote, still in their saved form."""
    return [item["tuple"] for item in saved_dict["dict"]]
