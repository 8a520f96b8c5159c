"""What a modelled column holds: numbers, which have a `Support`, or the codes of some `Levels`."""

from typing import NamedTuple

from mixmodels.arrays import Array
from mixmodels.imputation.supports import describe_support
from mixmodels.tables.kinds.support import Support


class Levels(NamedTuple):
    counts: Array
    is_ordered: bool


Scale = Support | Levels


def describe_scale(scale: Scale) -> str:
    """In the words of `kinds`."""
    if isinstance(scale, Support):
        return describe_support(scale)
    if len(scale.counts) == 2:
        return "flag"
    name = "ordered category" if scale.is_ordered else "category"
    return f"{name} of {len(scale.counts)} levels"
