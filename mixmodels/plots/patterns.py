"""Which cells of a table go missing together."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from mixmodels.arrays import Data
from mixmodels.errors import DataError, check_count
from mixmodels.plots.style import IMPUTED, OBSERVED, axes_for, legend_beside, text_of
from mixmodels.tables.table import Table


def missing_pattern(data: Data, *, max_patterns: int = 20, ax: Axes | None = None) -> Axes:
    """One line for each pattern of missing cells, the commonest first, with its count of rows.

    Each column's count of missing cells, over the whole table, follows its name.

    Parameters
    ----------
    data : table
    max_patterns : int
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> len(mm.plots.missing_pattern(mm.datasets.load("airquality")).get_yticks())
    4
    """
    frame = Table.of(data).frame
    if frame.empty:
        raise DataError("The table is empty, so it has no pattern to show.")
    missing = frame.isna().to_numpy(bool)
    # Rows sort far faster as strings of bytes than as vectors.
    packed = np.ascontiguousarray(np.packbits(missing, axis=1))
    _, first, counts = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_counts=True
    )
    shown = np.argsort(-counts, kind="stable")[: check_count("max_patterns", max_patterns)]
    names = [
        f"{text_of(label)} ({count:,})"
        for label, count in zip(frame.columns, missing.sum(0), strict=True)
    ]
    width = min(2.6 + max(0.3 * len(names), 2.4), 40)
    ax = axes_for(ax, (width, 1.2 + max(0.28 * len(shown), 0.8) + 0.07 * max(map(len, names))))
    colours = ListedColormap([OBSERVED, IMPUTED])
    ax.pcolormesh(missing[first[shown]], cmap=colours, vmin=0, vmax=1, edgecolors="w", lw=1)
    ax.set_xticks(np.arange(len(names)) + 0.5, names, rotation=90)
    ax.set_yticks(np.arange(len(shown)) + 0.5, [f"{count:,}" for count in counts[shown]])
    ax.set(xlabel="column (missing cells)", ylabel="rows", ylim=(len(shown), 0))
    if len(shown) < len(counts):
        share = counts[shown].sum() / len(frame)
        ax.set_title(f"{len(shown)} of {len(counts):,} patterns, {share:.0%} of rows", size=10)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    keys = [Patch(color=OBSERVED, label="observed"), Patch(color=IMPUTED, label="missing")]
    legend_beside(ax, handles=keys)
    return ax
