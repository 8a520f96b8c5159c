"""The kinds of column. Each goes both ways: values to a model's cells, and draws to values."""

from mixmodels.tables.kinds.base import Category, Cells, Column, Constant, Numeric, Rules
from mixmodels.tables.kinds.censored import Censored, Limit
from mixmodels.tables.kinds.levels import Discrete, Nominal, Ordinal
from mixmodels.tables.kinds.measured import Measured

__all__ = [
    "KINDS",
    "Category",
    "Cells",
    "Censored",
    "Column",
    "Constant",
    "Discrete",
    "Limit",
    "Measured",
    "Nominal",
    "Numeric",
    "Ordinal",
    "Rules",
]

# By the names that saved fits use.
KINDS = {
    kind.__name__: kind
    for kind in (Column, Constant, Category, Measured, Censored, Limit, Ordinal, Nominal)
}
