"""Coverage of two clusters' means, when 40% of a column lies under a detection limit."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

import mixmodels as mm
from benchmarks.harness import parse, replicated, show

MEANS, COV = np.array([[0.0, 4.0], [4.0, 6.0]]), np.array([[1.0, 0.5], [0.5, 1.0]])
LIMIT = optimize.brentq(lambda limit: stats.norm.cdf(limit, MEANS[:, 1]).mean() - 0.4, 0, 10)


def replicate(seed: int) -> dict[str, np.ndarray]:
    """By method: for the four means, whether the 90% interval covers, and the error."""
    rng, found = np.random.default_rng(seed), {}
    rows = MEANS[rng.integers(2, size=300)] + rng.multivariate_normal(np.zeros(2), COV, 300)
    table = pd.DataFrame(rows, columns=["x", "lead"])
    halved = table.assign(lead=table["lead"].mask(table["lead"] <= LIMIT, LIMIT / 2))
    for method, censored in (("censored=", {"lead": (LIMIT, None)}), ("Half the limit", None)):
        model = mm.specify(halved, n_components=2, censored=censored)
        posterior = mm.sample(
            model, draws=2000, tune=300, chains=1, progressbar=False, random_seed=rng
        )
        mu = posterior.to_idata(log_likelihood=False)["posterior"]["mu"].to_numpy()[0]
        mu = mu[:, mu[..., 0].mean(0).argsort()]
        low, high = np.quantile(mu, [0.05, 0.95], axis=0)
        found[method] = np.array([(low <= MEANS) & (high >= MEANS), mu.mean(0) - MEANS])
    return found


if __name__ == "__main__":
    results = replicated(replicate, range(2 if parse(__doc__).quick else 200))
    lines = []
    for method in results[0]:
        covered, errors = np.mean([each[method] for each in results], axis=0)
        line = {"Method": method}
        for j, k in np.ndindex(2, 2):
            line[f"{('x', 'lead')[j]}, cluster {k + 1}"] = (
                f"{covered[k, j]:.1%} ({errors[k, j]:+.2f})"
            )
        lines.append(line)
    show(f"Coverage of 90% intervals (and bias) over {len(results)} tables of 300 rows.", lines)
