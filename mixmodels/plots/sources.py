"""From whatever a user hands to a plot, to the fit or the tables that the plot needs.

A plot may be handed a fit, an `Imputer`, the `Imputations` of either, or one of an imputer's
members. What it cannot draw is refused here, with a message that says what to pass instead.
"""

from typing import Any

import pandas as pd

from mixmodels.arrays import Seed
from mixmodels.errors import DataError
from mixmodels.imputation.imputer import Imputer
from mixmodels.results.filled import FilledColumn, filled_columns
from mixmodels.results.fit import Fit, fitted_of
from mixmodels.results.imputations import Imputations, incomplete_of, origin_of
from mixmodels.results.posterior import Posterior
from mixmodels.tables.table import Table, is_partitioned

Source = Fit | Imputer | Imputations

_PLOTS_OF_TABLES = (
    "mm.plots.imputed, pairs, cell and forest take an Imputer or any Imputations as they are."
)


def is_member(source: Any) -> bool:
    """Whether `source` is one chain of the default imputer."""
    return isinstance(source, Fit) and fitted_of(source).mixture.layout.is_transformed


def refuse_member(source: Any, plot: str) -> None:
    """A member's columns are the model's own: some are scores, merged indicators or limits."""
    if is_member(source):
        raise TypeError(
            f"{plot} cannot draw a member of an imputer, whose parameters are on a latent scale "
            "and not in the data's units. Pass the Imputer itself, or its tables, to "
            "mm.plots.trace, imputed, pairs, cell, forest or missing_pattern. For the latent "
            "parameters, give member.idata to ArviZ."
        )


def fit_behind(source: Any) -> Any:
    """The fit that drew some tables. Anything else is returned as it is."""
    if isinstance(source, Imputations) and origin_of(source).fit is not None:
        return origin_of(source).fit
    return source


def wrong_type(source: Any, plot: str, needed: str) -> TypeError:
    """The error for a plot that needs something else, which `needed` names."""
    if isinstance(source, Imputations) and origin_of(source).fit is not None:
        reason = f"These tables come from a fit of type {type(fit_behind(source)).__name__}."
    elif isinstance(source, Imputations) and source.imputer is None:
        reason = "These tables were read by from_long, so their model is not known."
    elif isinstance(source, Imputations | Imputer):
        reason = "The default imputer is several mixtures, each on a latent scale of its own."
    else:
        return TypeError(f"{plot} needs {needed}, not a {type(source).__name__}.")
    return TypeError(f"{plot} needs {needed}. {reason} {_PLOTS_OF_TABLES}")


def as_fit(source: Any, plot: str) -> Fit:
    """The fit itself, or the one that drew some tables."""
    fit = fit_behind(source)
    refuse_member(fit, plot)
    if not isinstance(fit, Fit):
        raise wrong_type(source, plot, "a fit from mm.fit_em or mm.sample")
    return fit


def as_posterior(source: Any, plot: str) -> Posterior:
    """The posterior itself, or the one that drew some tables."""
    fit = fit_behind(source)
    refuse_member(fit, plot)
    if not isinstance(fit, Posterior):
        raise wrong_type(source, plot, "a Posterior, as from mm.sample")
    return fit


def as_tables(source: Any, plot: str, m: int, random_seed: Seed) -> Imputations:
    """The tables themselves, or `m` that an imputer or a fit draws now."""
    refuse_member(source, plot)
    if isinstance(source, Imputations):
        return source
    if isinstance(source, Imputer):
        return source.impute_multiple(m=m, progressbar=False, random_seed=random_seed)
    if isinstance(source, Fit):
        if not fitted_of(source).dataset.is_in_memory:  # before any refits to a Dask table
            raise not_in_memory(plot)
        return source.impute_multiple(m=m, random_seed=random_seed)
    raise wrong_type(source, plot, "Imputations, as from mm.impute_multiple")


def not_in_memory(plot: str) -> DataError:
    return DataError(
        f"{plot} needs a table in memory, and does not compute a Dask table. Compute a sample of "
        "its rows, and pass the tables that imputer.impute_multiple(sample) or "
        "fit.impute_multiple(sample) gives."
    )


def incomplete_table(tables: Imputations, plot: str) -> Table:
    """The table that was filled."""
    incomplete = incomplete_of(tables)
    if incomplete is None:
        raise DataError(
            f"{plot} needs the incomplete table, to tell which cells were imputed. Give it to "
            "from_long as table 0, as mice's complete(imp, 'long', include = TRUE) does."
        )
    if is_partitioned(incomplete):
        raise not_in_memory(plot)
    return incomplete


def completed_frames(tables: Imputations) -> list[pd.DataFrame]:
    if not len(tables):
        raise DataError("There are no completed tables to draw. Take a slice that holds some.")
    return [Table.of(table).frame for table in tables]


def columns_of(tables: Imputations, plot: str) -> list[FilledColumn]:
    """Each column of the tables, with its observed and its imputed cells."""
    return filled_columns(incomplete_table(tables, plot).frame, completed_frames(tables))
