"""Bringing the content of a saved fit of format 1 to format 2."""

from typing import Any

import numpy as np

from mixmodels.arrays import Array


def upgrade_from_1(saved: dict[str, Any], arrays: dict[str, Array]) -> None:
    old, columns = saved.pop("layout"), {}
    for at, levels in zip(old["categorical"], old["levels"], strict=True):
        columns[at] = {"kind": "Category", "levels": levels}
    for j, at in enumerate(old["numeric"]):
        scaling = {name: old[name][j] for name in ("center", "scale", "spread", "floor", "logged")}
        columns[at] = {"kind": "Measured"} | scaling
    for at, reason in (item["tuple"] for item in old["reasons"]["dict"]):
        columns[at] = {"kind": "Column", "reason": reason}
    for at, value in (item["tuple"] for item in old["constants"]["dict"]):
        columns[at] |= {"kind": "Constant", "value": value}
    saved["columns"] = [column | {"position": at} for at, column in columns.items()]
    saved["missing_share"] = old["missing_share"]
    if "labels" in arrays:
        arrays["extras"] = arrays.pop("half_normals", np.zeros((*arrays["labels"].shape, 0)))
        if saved["posterior"]["extended"]:
            arrays.setdefault("codes", np.zeros((*arrays["loglik"].shape, 0), int))
