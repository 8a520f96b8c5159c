"""A skew-normal EM iteration against a plain NumPy and SciPy one, and its cost by columns."""

from typing import Any

import numpy as np
from scipy import special, stats

import mixmodels as mm
from benchmarks.harness import best_time, parse, show, time_per_step
from mixmodels.arrays import Array


def _orthant(mean: Array, cov: Array) -> float:
    """P(u > 0)."""
    if len(mean) < 2:
        return float(special.ndtr(mean / np.sqrt(np.diag(cov))).prod())
    return float(stats.multivariate_normal.cdf(mean, cov=cov, allow_singular=True))


def _density_at_zero(mean: Array, cov: Array, fixed: list[int]) -> float:
    """The density of the `fixed` coordinates at zero, times P(the rest are positive)."""
    rest, corner = np.setdiff1d(range(len(mean)), fixed), cov[np.ix_(fixed, fixed)]
    gain = np.linalg.solve(corner, cov[np.ix_(fixed, rest)]).T
    given = _orthant(
        mean[rest] - gain @ mean[fixed], cov[np.ix_(rest, rest)] - gain @ cov[np.ix_(fixed, rest)]
    )
    return stats.multivariate_normal.pdf(mean[fixed], cov=corner) * given


def _truncated_moments(mean: Array, cov: Array) -> tuple[float, Array, Array]:
    """Tallis (1961): the mass, mean and covariance of a normal truncated to u > 0."""
    mass, size = max(_orthant(mean, cov), 1e-300), len(mean)
    edges, corners = (
        np.array([_density_at_zero(mean, cov, [i]) for i in range(size)]),
        np.zeros((size, size)),
    )
    for i, j in zip(*np.tril_indices(size, -1), strict=True):
        corners[i, j] = corners[j, i] = _density_at_zero(mean, cov, [i, j])
    corners -= np.diag((mean * edges + (cov * corners).sum(1)) / np.diag(cov))
    shift = cov @ edges / mass
    return mass, mean + shift, cov + cov @ corners @ cov / mass - np.outer(shift, shift)


def plain_e_step(table: Array, params: Any) -> tuple[float, Array]:
    """The log likelihood and the sums of (1, y, u)(1, y, u)'. The M-step's cost is negligible."""
    p, loglik = table.shape[1], 0.0
    names = ("weights", "location", "scale", "skew")
    components = list(zip(*(params[name].to_numpy() for name in names), strict=True))
    sums = np.zeros((len(components), 2 * p + 1, 2 * p + 1))
    for row in table:
        o, densities, squares = ~np.isnan(row), [], []
        for weight, location, scale, skew in components:
            omega, gap = (scale + np.diag(skew**2))[np.ix_(o, o)], (row - location)[o]
            gain = skew[o, None] * np.linalg.inv(omega)
            mass, first, second = _truncated_moments(gain @ gap, np.eye(o.sum()) - gain * skew[o])
            densities.append(
                weight * 2 ** o.sum() * stats.multivariate_normal.pdf(gap, cov=omega) * mass
            )
            u, spread = np.full(p, np.sqrt(2 / np.pi)), (1 - 2 / np.pi) * np.eye(p)
            u[o], spread[np.ix_(o, o)] = first, second
            slopes = np.zeros((p, p))
            slopes[:, o] = np.linalg.solve(scale[np.ix_(o, o)], scale[o]).T
            y = location + skew * u + slopes @ np.nan_to_num(row - location - skew * u)
            effect = np.vstack([np.zeros(p), (np.eye(p) - slopes) * skew, np.eye(p)])
            vector = np.concatenate([[1.0], y, u])
            squares.append(np.outer(vector, vector) + effect @ spread @ effect.T)
            squares[-1][1 : p + 1, 1 : p + 1] += scale - slopes @ scale
        loglik += np.log(sum(densities))
        sums += np.array(densities)[:, None, None] / sum(densities) * squares
    return loglik, sums


def _timed(columns: list[str], steps: int) -> tuple[Array, Any, float]:
    ais = mm.datasets.load("ais")
    table = mm.ampute(ais[columns].to_numpy(), 0.2, random_seed=0)
    model = mm.specify(table, "skew_normal_mixture", n_components=2)
    start = mm.fit_em(model, init=ais["sex"], tol=0, max_iter=steps)
    return (
        table,
        start,
        time_per_step(lambda count: mm.fit_em(model, init=start, tol=0, max_iter=count), steps),
    )


if __name__ == "__main__":
    quick = parse(__doc__).quick
    table, start, ours = _timed(["BMI", "Bfat", "LBM"], 30)
    theirs, (loglik, _) = (
        best_time(lambda: plain_e_step(table, start.params), 1),
        plain_e_step(table, start.params),
    )
    row = {
        "Ours, ms": f"{ours * 1e3:.2f}",
        "Plain, ms": f"{theirs * 1e3:.0f}",
        "Ratio": f"{theirs / ours:.0f}",
    }
    show(
        "AIS, two components, 20% missing",
        [row | {"Log likelihoods": f"{start.loglik:.3f} and {loglik:.3f}"}],
    )
    columns = ["BMI", "Bfat", "LBM", "RCC", "WCC", "Fe", "Ht", "Hg"]
    costs = {
        str(p): f"{_timed(columns[:p], 30 if p < 4 else 6)[2] * 1e3:.2f}"
        for p in range(2, 5 if quick else 9)
    }
    show("An iteration by columns", [{"Columns": "ms"} | costs])
