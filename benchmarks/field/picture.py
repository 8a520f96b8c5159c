"""Each peer's error against its time, both as multiples of ours, with a point for each table."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

_PEERS = {
    "mice": ("mice, defaults", "#0072B2", "o"),
    "trees": ("mice, trees", "#D55E00", "s"),
    "forest": ("missForest's method", "#009E73", "^"),
}
_PANELS = {"cell": ("Five draws", "Cell score"), "rmse": ("Best guesses", "RMSE")}


def error_against_time(*results: pd.DataFrame) -> Figure:
    """`results` have a row for each table, and columns (measure, method)."""
    figure = Figure((9, 3.8), dpi=110, layout="constrained")
    for axes, found in zip(figure.subplots(1, len(results)), results, strict=True):
        measure = next(name for name in _PANELS if name in found)
        for peer in found["seconds"].columns.drop("ours"):
            label, colour, marker = _PEERS[peer]
            ratios = [found[each, peer] / found[each, "ours"] for each in ("seconds", measure)]
            axes.scatter(*ratios, s=22, c=colour, marker=marker, alpha=0.55, linewidths=0)
            middle = [np.exp(np.log(each).mean()) for each in ratios]
            axes.scatter(*middle, s=110, c=colour, marker=marker, edgecolors="k", label=label)
        axes.scatter(1, 1, s=170, c="k", marker="*", label="mixmodels", zorder=3)
        axes.axhline(1, c="0.75", lw=0.8, zorder=0)
        axes.axvline(1, c="0.75", lw=0.8, zorder=0)
        title, score = _PANELS[measure]
        axes.set(title=title, xscale="log", xlabel="Time, over ours", ylabel=f"{score}, over ours")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(markerscale=0.6)
    return figure
