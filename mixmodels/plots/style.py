"""The colours, labels and axes that all the pictures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
OBSERVED, IMPUTED = "#0072B2", "#D55E00"
MODEL = "#333333"

_LONGEST_LABEL = 40


def text_of(label: object) -> str:
    """A label as matplotlib must get it to show it literally: `$` would start mathematics."""
    text = str(label)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def axes_for(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_beside(ax: Axes, **options: Any) -> None:
    """A legend that covers no data."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, **options)
