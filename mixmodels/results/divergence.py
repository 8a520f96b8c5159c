"""The Kullback-Leibler divergence between two fitted mixtures."""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Seed
from mixmodels.errors import DataError
from mixmodels.mixtures.catalogue import check_count
from mixmodels.results.fit import Fit
from mixmodels.tables.survey import Columns, as_labels
from mixmodels.tables.table import Table


class Divergence(NamedTuple):
    estimate: float
    std_error: float


def kl_divergence(
    first: Fit, second: Fit, *, columns: Columns = None, n: int = 20_000, random_seed: Seed = None
) -> Divergence:
    """KL(first || second), in nats, from `n` rows simulated from `first`.

    The margins of `columns` are compared: by default all that both fits model. A `Posterior`
    stands for its posterior predictive distribution.
    """
    layouts = [fit._mixture.layout for fit in (first, second)]
    own, other = (
        [each.labels[at] for at in (*each.numeric, *each.categorical)] for each in layouts
    )
    shared = [label for label in own if label in other]
    chosen = shared if columns is None else as_labels(columns)
    if not chosen or any(label not in shared for label in chosen):
        raise DataError(f"Both fits must model the columns {chosen}, but they share only {shared}.")
    frame = first._simulate_frame(check_count("n", n, 2), np.random.default_rng(random_seed))
    table = Table.of(frame.loc[:, frame.columns.isin(chosen)])
    one, two = (fit._answers(table, density=True).log_density(table, 0) for fit in (first, second))
    return Divergence(float((one - two).mean()), float((one - two).std() / np.sqrt(n)))
