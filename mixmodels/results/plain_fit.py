"""A check that the chains of an extended model have not stuck in a poor mode of the mixture.

A user's terms should move the mixture only a little from where the table alone puts it. So we run
a short chain of the plain mixture, and compare how well each set of draws fits the table.
"""

import numpy as np

from mixmodels.families.catalogue import stand_in
from mixmodels.inference.gibbs import Chain, collect
from mixmodels.inference.growth import late_slots
from mixmodels.inference.prediction import log_densities
from mixmodels.inference.search import chain_start
from mixmodels.inference.sources import MemorySource
from mixmodels.inference.starts import Starts
from mixmodels.inference.threads import single_threaded_blas
from mixmodels.results.fitted import Fitted

_PLAIN_SWEEPS = 100
_COMPARED_DRAWS = 10  # of each chain, from its later half
_MOST_ROWS = 1000  # that are compared
# A chain is far below if its log likelihood is lower by this many standard deviations of the plain
# chain's, and by this much more for each row. Sound terms cost far less than that. Losing one of
# two clear components costs several times as much.
_NOISE_SDS = 4
_LOSS_PER_ROW = 0.05


def poor_fit_caveat(fitted: Fitted) -> str | None:
    """A warning if some chain fits the table far worse than the plain mixture does."""
    mixture = fitted.mixture
    if not mixture.has_exact_density:
        return None
    rng = np.random.default_rng(0)
    start_rows = fitted.dataset.start_rows
    stride = -(-len(start_rows.values) // _MOST_ROWS)
    cells = start_rows.take(slice(None, None, stride))
    n_rows = len(cells.values)
    n_chains, n_draws = fitted.draws.loglik.shape
    late = np.linspace(n_draws // 2, n_draws - 1, _COMPARED_DRAWS).astype(int)
    with single_threaded_blas():
        start = chain_start(fitted, Starts(stand_in(mixture), start_rows), rng)
        chain = Chain(mixture, MemorySource.of(start_rows), start, rng, _COMPARED_DRAWS)
        chain.advance(late_slots(_PLAIN_SWEEPS, _COMPARED_DRAWS))
        plain = log_densities(mixture, collect([chain], _COMPARED_DRAWS).pick(), cells).sum(1)
        by_chain = [
            log_densities(mixture, fitted.draws.pick(number * n_draws + late), cells).sum(1).mean()
            for number in range(n_chains)
        ]
    losses = plain.mean() - np.array(by_chain)
    poor = np.flatnonzero(losses > _NOISE_SDS * plain.std() + _LOSS_PER_ROW * n_rows)
    if not len(poor):
        return None
    return (
        f"Chains {poor.tolist()} fit the table far worse than the mixture does without your terms: "
        f"their log likelihood is lower by up to {losses.max() / n_rows:.2f} for each row. They "
        "may be stuck in a poor mode. Fit the plain model with mm.fit_em, and pass that estimate "
        "to mm.sample as init=. If this warning stays, your terms conflict with the table."
    )
