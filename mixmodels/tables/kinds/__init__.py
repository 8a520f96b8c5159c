"""The kinds of column. Each turns a table's values into a model's cells, and draws into values."""

from mixmodels.tables.kinds.base import Category, Cells, Column, Constant, Numeric, Rules, is_known
from mixmodels.tables.kinds.boxed import Boxed
from mixmodels.tables.kinds.censored import Censored, Limit
from mixmodels.tables.kinds.covariate import Covariate
from mixmodels.tables.kinds.grouping import Grouping
from mixmodels.tables.kinds.levels import Discrete, Nominal, Ordinal
from mixmodels.tables.kinds.measured import Coded, Measured
from mixmodels.tables.kinds.transformed import Transformed

__all__ = [
    "KINDS",
    "Boxed",
    "Category",
    "Cells",
    "Censored",
    "Coded",
    "Column",
    "Constant",
    "Covariate",
    "Discrete",
    "Grouping",
    "Limit",
    "Measured",
    "Nominal",
    "Numeric",
    "Ordinal",
    "Rules",
    "Transformed",
    "is_known",
]

# The kinds, by the names that saved fits use.
KINDS = {
    kind.__name__: kind
    for kind in (
        Column,
        Constant,
        Category,
        Measured,
        Censored,
        Limit,
        Ordinal,
        Nominal,
        Coded,
        Transformed,
        Boxed,
        Grouping,
        Covariate,
    )
}
