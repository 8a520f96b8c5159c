"""How often pooled 95% intervals cover the truth, on two clusters with gaps that are MAR."""

import numpy as np
import pandas as pd
from scipy import stats

import mixmodels as mm
from benchmarks.harness import parse, replicated, show

SHARE, SHIFT, WITHIN_SLOPE = 0.4, np.array([3.0, 2.0, 4.0]), 0.3
_BETWEEN = SHARE * (1 - SHARE)
TRUTH = np.array(
    [
        SHARE * SHIFT[2],
        (WITHIN_SLOPE + _BETWEEN * SHIFT[1] * SHIFT[2]) / (1 + _BETWEEN * SHIFT[1] ** 2),
    ]
)


def simulate(rng: np.random.Generator, n: int = 300) -> pd.DataFrame:
    """Large values of the complete column w hide y, and small ones hide x."""
    w, x, noise = rng.standard_normal((3, n))
    rows = np.column_stack([w, x, WITHIN_SLOPE * x + 0.5 * w + noise]) + np.outer(
        rng.random(n) < SHARE, SHIFT
    )
    chances = stats.logistic.cdf(np.column_stack([-2 - 0.5 * rows[:, 0], -2.5 + rows[:, 0]]))
    return mm.ampute(
        pd.DataFrame(rows, columns=["w", "x", "y"]), chances, columns=["x", "y"], random_seed=rng
    )


def analysis(table: pd.DataFrame) -> tuple[list[float], list[float]]:
    """The mean of y and its slope on x. The line is not exact, so its error is a robust one."""
    x, y, n = table["x"] - table["x"].mean(), table["y"] - table["y"].mean(), len(table)
    slope = x @ y / (x @ x)
    return [table["y"].mean(), slope], [
        y.var() / n,
        ((x * (y - slope * x)) ** 2).sum() / (x @ x) ** 2 * n / (n - 2),
    ]


def covers(seed: int) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    table = simulate(rng)
    pooled = mm.impute_multiple(table, progressbar=False, random_seed=rng).pool(analysis)
    estimates, variances = analysis(table.dropna())
    return [
        ((pooled["ci_low"] <= TRUTH) & (pooled["ci_high"] >= TRUTH)).to_numpy(),
        np.abs(estimates - TRUTH)
        <= stats.t.ppf(0.975, len(table.dropna()) - 2) * np.sqrt(variances),
    ]


if __name__ == "__main__":
    replicates = 3 if parse(__doc__).quick else 500
    shares = np.mean(replicated(covers, range(replicates)), axis=0)
    methods = zip(("mm.impute_multiple, pooled", "Complete cases"), shares, strict=True)
    show(
        f"{replicates} replicates",
        [{"Method": name, "Mean": f"{a:.1%}", "Slope": f"{b:.1%}"} for name, (a, b) in methods],
    )
