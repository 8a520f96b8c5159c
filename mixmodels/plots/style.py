"""The colours, labels and axes that all the pictures share."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixmodels.arrays import Array

# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
OBSERVED = "#0072B2"
IMPUTED = "#D55E00"
MODEL = "#333333"
# The rest of their palette serves for classes. Markers tell them apart in black and white.
_CLASS_COLOURS = (OBSERVED, IMPUTED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_CLASS_MARKERS = "os^DvPX*"

# How many columns a figure shows by default. More would make each too small to read.
MOST_PANELS = 12
# In characters. A longer label is cut, since it would take the room of the data.
_LONGEST_LABEL = 40


def text_of(label: object) -> str:
    """A label as matplotlib must get it to show it literally: `$` would start mathematics."""
    text = str(label)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def class_style(number: int) -> dict[str, Any]:
    """The colour and the marker of a class."""
    colour = _CLASS_COLOURS[number % len(_CLASS_COLOURS)]
    return {"color": colour, "marker": _CLASS_MARKERS[number % len(_CLASS_MARKERS)]}


def axes_for(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_beside(ax: Axes, **options: Any) -> None:
    """A legend that covers no data."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, **options)


def panel_grid(count: int, panel_size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A new figure with `count` panels, in rows of three, or of four if there are many."""
    n_across = min(count, 3 if count <= 9 else 4)
    n_down = math.ceil(count / n_across)
    width, height = panel_size
    size = width * n_across + 0.3, height * n_down + 0.3
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(n_down, n_across, number + 1) for number in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label_levels(ax: Axes, names: list[str], room: int) -> None:
    """Name the bars at 0, 1, 2 and so on. Names of over `room` characters in all stand upright."""
    ax.set_xticks(range(len(names)), names)
    ax.tick_params("x", rotation=90 if sum(map(len, names)) > room else 0)


def draw_rug(ax: Axes, numbers: Array, colour: str, label: str | None = None) -> None:
    """A short mark for each number, just above the horizontal axis."""
    heights = np.full(len(numbers), 0.02)  # as a share of the axes' height
    transform = ax.get_xaxis_transform()
    ax.plot(numbers, heights, "|", color=colour, alpha=0.5, transform=transform, label=label)
