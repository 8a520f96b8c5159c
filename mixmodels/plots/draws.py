"""Pictures of a posterior's draws, which are the same under every version of ArviZ."""

from collections.abc import Iterator, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixmodels.arrays import Array, Seed
from mixmodels.plots.style import MODEL, axes_for, legend_beside, text_of
from mixmodels.results.arviz_objects import groups_of, leave_one_out_weights
from mixmodels.results.fit import fitted_of
from mixmodels.results.posterior import Posterior

Names = str | Sequence[str]
_MOST_LINES = 60


def _checked(posterior: Posterior) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"This plot needs a Posterior, as from mm.sample, not a {type(posterior).__name__}."
        )
    return posterior


def _entries(posterior: Posterior, var_names: Names) -> Iterator[tuple[str, dict[str, Array]]]:
    """Each variable's entries, by label, as (chain, draw)."""
    drawn, fitted = groups_of(_checked(posterior).idata)["posterior"], fitted_of(posterior)
    lasting = fitted.mixture.law.lasting(fitted.aligned.counts)
    for name in [var_names] if isinstance(var_names, str) else var_names:
        if name not in drawn.data_vars:
            raise ValueError(f"There is no variable {name!r}. Choose from {list(drawn.data_vars)}.")
        variable = drawn[name].isel(component=lasting | ~lasting.any(), missing_dims="ignore")
        entries = {}
        for index in list(np.ndindex(variable.shape[2:]))[:_MOST_LINES]:
            labels = ", ".join(
                str(variable[dim].to_numpy()[at])
                for dim, at in zip(variable.dims[2:], index, strict=True)
            )
            entries[text_of(f"{name}[{labels}]" if index else name)] = variable.to_numpy()[
                (..., *index)
            ]
        yield name, entries


def trace(posterior: Posterior, *, var_names: Names = ("weights", "mu")) -> Figure:
    """Each entry's histogram and path, with a colour for each chain.

    Components that are often empty are left out, and so are a variable's entries past the 60th.

    Parameters
    ----------
    posterior : Posterior
    var_names : str or list

    Returns
    -------
    Figure

    Examples
    --------
    >>> model = mm.specify(mm.datasets.load("faithful"), n_components=2)
    >>> posterior = mm.sample(model, draws=100, progressbar=False, random_seed=1)
    >>> len(mm.plots.trace(posterior, var_names="weights").axes)
    4
    """
    entries = [each for _, own in _entries(posterior, var_names) for each in own.items()]
    size = 9, 0.4 + 1.1 * len(entries)
    figure, grid = plt.subplots(
        len(entries), 2, squeeze=False, figsize=size, width_ratios=[1, 3], layout="constrained"
    )
    for (label, chains), (left, right) in zip(entries, grid, strict=True):
        edges = np.histogram_bin_edges(chains, 30)
        for chain in chains:
            left.stairs(np.histogram(chain, edges)[0], edges)
            right.plot(chain, lw=0.4, alpha=0.7)
        left.set_yticks([])
        left.set_title(label, loc="left", fontsize="small")
    grid[-1, 1].set_xlabel("draw")
    return figure


def forest(posterior: Posterior, *, var_names: Names = "mu", ax: Axes | None = None) -> Axes:
    """Each entry's median, with its central 50% and 94% intervals.

    Parameters
    ----------
    posterior : Posterior
    var_names : str or list
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = mm.specify(mm.datasets.load("faithful"), n_components=2)
    >>> posterior = mm.sample(model, draws=100, progressbar=False, random_seed=1)
    >>> mm.plots.forest(posterior).get_yticklabels()[0].get_text()
    'mu[0, eruptions]'
    """
    labels, draws = zip(
        *(each for _, own in _entries(posterior, var_names) for each in own.items()), strict=True
    )
    ends = np.quantile(draws, [0.03, 0.25, 0.5, 0.75, 0.97], axis=(1, 2))
    ax, places = axes_for(ax, (7, 1 + 0.3 * len(labels))), np.arange(len(labels))
    ax.hlines(places, ends[0], ends[4], MODEL, lw=1)
    ax.hlines(places, ends[1], ends[3], MODEL, lw=3)
    ax.scatter(ends[2], places, s=18, c="white", edgecolors=MODEL, zorder=3)
    ax.set_yticks(places, labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax


def loo_pit(posterior: Posterior, *, ax: Axes | None = None, random_seed: Seed = None) -> Axes:
    """Where each measured cell falls in its predictive distribution, with its row left out.

    A column's line is its share of cells below each quantile, less that quantile. If the model
    fits the column, the line stays in the band with probability 0.95 or more.

    Parameters
    ----------
    posterior : Posterior
    ax : Axes, optional
    random_seed : int or Generator, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = mm.specify(mm.datasets.load("faithful"), n_components=2)
    >>> posterior = mm.sample(model, draws=100, progressbar=False, random_seed=1)
    >>> len(mm.plots.loo_pit(posterior, random_seed=1).lines)
    2
    """
    fitted, ax = fitted_of(_checked(posterior)), axes_for(ax, (7, 4))
    gaps, weights = fitted.gaps, leave_one_out_weights(fitted.pointwise_loglik)
    _, replicates = gaps.replicates(fitted.draws.pick(), np.random.default_rng(random_seed))[
        "y_observed"
    ]
    rows, columns = np.nonzero(~gaps.missing)
    shares = (weights[:, rows] * (replicates <= gaps.numbers[rows, columns])).sum(0)
    # The measured cells of a censored column are not a fair sample of it.
    plain = np.setdiff1d(columns, np.flatnonzero(gaps.cells.in_interval.any(0)))
    for j in plain:
        own = np.sort(shares[columns == j])
        ax.plot(
            own, (np.arange(len(own)) + 0.5) / len(own) - own, label=text_of(gaps.layout.names[j])
        )
    reach = 1.358 / np.sqrt(
        np.bincount(columns)[plain].min(initial=len(gaps.missing))
    )  # Kolmogorov's
    ax.axhspan(-reach, reach, color=MODEL, alpha=0.1, lw=0, label="95% band")
    ax.set(xlim=(0, 1), xlabel="predictive quantile", ylabel="excess share of cells")
    legend_beside(ax, fontsize="small")
    return ax
