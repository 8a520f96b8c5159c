"""A fitted distribution drawn over points: as contours, as ellipses or as one column's curve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from mixmodels.arrays import Array, Parameters
from mixmodels.plots.grids import marginal_density
from mixmodels.plots.points import Points
from mixmodels.plots.style import MODEL
from mixmodels.results.fitted import Fitted
from mixmodels.tables.kinds import Numeric

_CONTOUR_MASSES = (0.95, 0.8, 0.5)
_ELLIPSE_RADIUS = np.sqrt(-2 * np.log(0.05))  # holds 95% of a bivariate normal
# A lighter component gets no ellipse. A lower limit shows more small clusters, and more clutter.
_LEAST_WEIGHT = 0.01
# Each of these makes the picture smoother if it is larger, and slower to draw.
_ELLIPSE_DRAWS = 200
_ELLIPSE_POINTS = 100
_CURVE_POINTS = 200


@dataclass(frozen=True, eq=False)
class Overlays:
    """A fit, and the points whose range it is drawn over."""

    fit: Fitted
    points: Points

    def curve(self, ax: Axes, x: Numeric) -> None:
        grid = self.points.grid(x, _CURVE_POINTS)
        ax.plot(grid, marginal_density(self.fit, {x: grid}), color=MODEL, linewidth=1.2)

    def contours(self, ax: Axes, x: Numeric, y: Numeric, size: int) -> None:
        """Draw the contours that enclose `_CONTOUR_MASSES`, from a grid of `size` by `size`."""
        across, up = np.meshgrid(self.points.grid(x, size), self.points.grid(y, size))
        heights = marginal_density(self.fit, {x: across, y: up})
        highest_first = np.sort(heights, axis=None)[::-1]
        enclosed = highest_first.cumsum() / highest_first.sum()
        levels = highest_first[np.searchsorted(enclosed, _CONTOUR_MASSES)]
        ax.contour(across, up, heights, np.unique(levels), colors=MODEL, linewidths=(0.6, 0.9, 1.3))

    @cached_property
    def _draws(self) -> Parameters:
        draws = self.fit.some_draws(_ELLIPSE_DRAWS, aligned=True)
        return {name: np.array([params[name] for params in draws]) for name in draws[0]}

    def _components(self, pair: Array) -> list[tuple[float, Array, Array]]:
        """Each component's weight, and its mean and covariance in a `pair` of columns.

        A draw counts by the component's weight in it, since an empty component is just the prior.
        """
        mixture = self.fit.mixture
        _, all_means = mixture.export(self._draws)["mu"]
        means = all_means[..., pair]
        covariances = mixture.family.covariances(self._draws, pair)
        components = []
        for k, weights in enumerate(mixture.weights(self._draws).T):
            if np.median(weights) >= _LEAST_WEIGHT:
                mean = np.average(means[:, k], axis=0, weights=weights)
                covariance = np.average(covariances[:, k], axis=0, weights=weights)
                components.append((weights.mean(), mean, covariance))
        return components

    def ellipses(self, ax: Axes, x: Numeric, y: Numeric) -> None:
        angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS)
        circle = _ELLIPSE_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
        for weight, mean, covariance in self._components(np.array([x.at, y.at])):
            outline = mean + circle @ np.linalg.cholesky(covariance).T
            ax.add_patch(Polygon(outline, fill=False, edgecolor=MODEL, linewidth=1.8 * weight**0.5))
