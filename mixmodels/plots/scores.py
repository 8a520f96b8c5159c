"""Scores of fits: EM's objective by pass, and a criterion by number of components."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mixmodels.plots.style import MODEL, axes_for, legend_beside
from mixmodels.results.estimate import Estimate
from mixmodels.selection import Selection

_MARKERS = "os^vD<>"


def criterion(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """What `mm.select` ranked by, with a line for each model and covariance family.

    The best fit is ringed. Degenerate fits leave gaps, since their scores mean little.

    Parameters
    ----------
    selection : Selection
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> data = mm.datasets.load("faithful")
    >>> selection = mm.select(data, n_components=[1, 2], covariance="VVV", progressbar=False)
    >>> mm.plots.criterion(selection).get_ylabel()
    'BIC (smaller is better)'
    """
    table, name, ax = selection.table, selection.criterion, axes_for(ax, (7, 4.5))
    table = table.assign(score=table[name].mask(table["degenerate"]))
    if "n_factors" in table:
        ranks = table["n_factors"].map("{:.0f} factors".format, na_action="ignore")
        table = table.assign(covariance=ranks.where(ranks.notna(), table["covariance"]))
    several = table["model"].nunique() > 1
    # The table lists the best first, and so does the legend.
    lines = table.groupby(["model", "covariance"], sort=False)
    for number, ((model, code), fits) in enumerate(lines):
        fits = fits.sort_values("n_components")
        marker = _MARKERS[number % len(_MARKERS)]
        label = f"{model}, {code}" if several else code
        ax.plot(fits["n_components"], fits["score"], label=label, marker=marker, ms=4, lw=1)
    best = table.iloc[0]
    ax.scatter(best["n_components"], best["score"], s=170, c="none", edgecolors=MODEL, label="best")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="components", ylabel=f"{name.upper()} (smaller is better)")
    legend_beside(ax, fontsize="small")
    return ax


def history(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """EM's objective after each pass over the data, for the start that won.

    Parameters
    ----------
    estimate : Estimate
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = mm.fit_em(mm.specify(mm.datasets.load("airquality"), n_components=1))
    >>> mm.plots.history(fit).get_ylabel()
    'log likelihood'
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"history needs an Estimate from mm.fit_em, not a {type(estimate).__name__}. "
            "For a Posterior, use arviz.plot_trace(posterior.idata)."
        )
    ax = axes_for(ax, (6, 3.8))
    ax.plot(np.arange(1, estimate.n_iter + 1), estimate.history, ".-", color=MODEL, linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    prior = " + log prior" if estimate.method == "map" else ""
    ax.set(xlabel="pass", ylabel=f"log likelihood{prior}")
    return ax
