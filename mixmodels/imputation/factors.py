"""A chain of factor analysers that finds its own rank, for tables too wide for full covariances."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
from scipy.cluster.vq import kmeans, vq

from mixmodels.arrays import Array, Parameters
from mixmodels.families.factor import conditionals, rows
from mixmodels.families.factor.conditionals import FactorPrior
from mixmodels.imputation.coding import Coding, is_known
from mixmodels.imputation.kernels.factor_gaps import Beliefs, add_answers, draw_gaps
from mixmodels.imputation.row_noise import RowNoise, streams
from mixmodels.kernels.checks import check_finite
from mixmodels.kernels.records import Latents

_NOISE_DF, _ANCHOR_DF = 10.0, 20.0
_MOST_FACTORS, _MOST_ROUNDS, _SWEEPS_IN_ROUND, _SETTLING_ROUNDS = 80, 16, 3, 4
_PAIRED_ROWS, _PAIRED_BLOCK, _LINKING_ROUNDS = 2000, 500, 3


def _linked_pairs(errors: Array) -> Iterator[tuple[int, int, float]]:
    """Disjoint pairs of columns that correlate more than any would by chance, clearest first."""
    (n, d), partners, found = errors.shape, [], []
    errors = (errors / (np.linalg.norm(errors, axis=0) + 1e-100)).astype(np.float32)
    for first in range(0, d, _PAIRED_BLOCK):
        block = errors[:, first : first + _PAIRED_BLOCK].T @ errors
        np.fill_diagonal(block[:, first:], 0.0)
        partners += (best := np.abs(block).argmax(1)).tolist()
        found += block[np.arange(len(block)), best].tolist()
    taken: set[int] = set()
    for j in np.argsort(-np.abs(found)).tolist():
        if abs(found[j]) * np.sqrt(n) > 2 * np.sqrt(np.log(d)) + 0.5 and not taken & {
            j,
            partners[j],
        }:
            taken |= {j, partners[j]}
            yield j, partners[j], found[j]


class FactorMember(NamedTuple):
    """What one chain found. It answers as a `Member` does."""

    coding: Coding
    draws: Sequence[Parameters]

    def _questions(
        self, cells: Array, draws: Sequence[Parameters]
    ) -> Iterator[tuple[slice, Array, Array, Beliefs]]:
        limits, wanted = (
            self.coding.encode(cells),
            np.ascontiguousarray(self.coding.spread(~is_known(cells))),
        )
        seen, codes = is_known(limits), np.zeros((len(cells), 0), np.int32)
        values = np.where(seen, limits[..., 0], 0.0)
        for params in draws:
            components = [params[name] for name in ("mu", "loadings", "noise")]
            for span, _, scores, means, whiteners, patterns in rows.batches(
                values, seen, codes, params
            ):
                beliefs = Beliefs(*components, scores, means, whiteners.take(patterns, 1))  # type: ignore[call-arg]
                yield span, limits[span], wanted[span], beliefs

    def answers(self, cells: Array, groups: Array | None) -> Array:
        total = np.zeros((len(cells), self.coding.readout.slots[-1]))
        for span, limits, wanted, beliefs in self._questions(cells, self.draws):
            add_answers(limits, wanted, beliefs, self.coding.readout, total[span])
        check_finite(total)
        return total / len(self.draws)

    def draw(self, cells: Array, groups: Array | None, count: int, rng: RowNoise) -> Array:
        latents = np.zeros((len(cells), count, self.coding.firsts[-1]))
        for span, limits, wanted, beliefs in self._questions(cells, self.draws[-1:]):
            for part, stream in streams(rng, len(limits)):
                # The first three are the components', and the others have an axis of rows.
                of_rows = (np.ascontiguousarray(array[:, part]) for array in beliefs[3:])
                asked = Beliefs(*beliefs[:3], *of_rows)
                draw_gaps(limits[part], wanted[part], asked, latents[span][part], stream)
        check_finite(latents)
        return self.coding.decode(latents, cells)


class FactorRows(NamedTuple):
    """Rows as `families.factor` takes them, with their prior."""

    values: Array
    seen: Array
    places: Array
    limits: Array
    prior: FactorPrior

    @classmethod
    def of(cls, coding: Coding, cells: Array) -> Self:
        limits = coding.encode(cells)
        is_measured, seen = (
            is_known(limits),
            np.isfinite(limits[..., 0]) | np.isfinite(limits[..., 1]),
        )
        inside, d = seen & ~is_measured, limits.shape[1]
        degrees = np.where(is_measured.any(0), 2.0, _ANCHOR_DF)  # intervals hardly fix a scale
        floor = coding.spread(np.array([column.rounding for column in coding.columns]))
        prior = FactorPrior(
            np.zeros(d),
            np.full(d, 0.25),
            _NOISE_DF,
            degrees,
            2 * degrees / _NOISE_DF,
            floor,
            0.1,
            1e-14,
        )
        values = np.where(is_measured, limits[..., 0], 0.0)
        return cls(values, seen, np.array(np.nonzero(inside)), limits[inside], prior)


class FactorChain:
    def __init__(
        self, table: FactorRows, rng: np.random.Generator, start: Parameters | None = None
    ) -> None:
        (n, d), self.rng = table.values.shape, rng
        self.table = table._replace(values=table.values.copy()) if len(table.limits) else table
        self.params = deepcopy(start or {}) or {
            "log_weights": np.zeros(1),
            "log_levels": np.zeros((0, 1)),
            "mu": np.zeros((1, d)),
            "loadings": np.zeros((1, d, 1)),
            "noise": np.ones((1, d)),
            "factor_variance": np.full((1, 1), 1e-10),
            "delta": np.full(d, _NOISE_DF),
        }
        self.latents = Latents(
            np.full(n, -1, np.int32),
            np.zeros((n, d)),
            np.zeros((n, self.rank)),
            np.zeros((n, 0), np.int32),
        )

    @property
    def rank(self) -> int:
        return self.params["loadings"].shape[2]

    def draw_rows(self) -> None:
        values, seen, places, limits, _ = self.table
        rows.draw_in_limits(values, seen, places, limits, self.params, self.latents, self.rng)
        check_finite(self.latents.completed, self.latents.extras)

    def sweep(self) -> None:
        self.draw_rows()
        prior, params, rng = self.table.prior, self.params, self.rng
        stats = rows.statistics(params, self.latents)
        conditionals.set_regressions(stats, params, prior, rng)
        conditionals.set_noise(stats, params, prior, rng)
        conditionals.set_delta(params, prior, rng)
        conditionals.set_local(params, rng)
        conditionals.set_factor_variance(params, prior, rng)
        conditionals.expand(stats, params, prior, rng)
        params["log_weights"] = np.log(rng.dirichlet(stats.count + 1))
        check_finite(*params.values())

    def refactor(self, used: Array | bool = True) -> None:
        """New loadings from the completed rows: each direction that stands out of the noise, past
        the edge of Marchenko and Pastur's law. Sweeps alone would hardly ever grow a factor."""
        params, (labels, completed, *_), d = self.params, self.latents, self.table.values.shape[1]
        most = max(min(self.rank + max(self.rank // 2, 8), d // 2, _MOST_FACTORS), 1)
        loadings, rank = np.zeros((len(params["mu"]), d, most)), 1
        for k in range(len(loadings)):
            if (count := len(own := completed[(labels == k) & used])) > 2:
                params["mu"][k] = own.mean(0)
                own -= params["mu"][k]
                loadings[k], variances = conditionals.principal_loadings(
                    own, params["noise"][k], most
                )
                rank = max(rank, min((variances > (1 + np.sqrt(d / count)) ** 2).sum(), count // 3))
        self._adopt(loadings[..., :rank])

    def _adopt(self, loadings: Array) -> None:
        params = self.params
        params["loadings"] = np.ascontiguousarray(loadings)
        params["factor_variance"] = (loadings**2).mean(1) + 1e-14
        conditionals.set_local(params, None)
        self.latents = self.latents._replace(extras=np.zeros((len(self.latents.labels), self.rank)))

    def _link(self) -> bool:
        """Add a factor for each pair of columns whose errors go together. Among many columns such a
        pair never stands out as a direction. Says whether there was one."""
        self.draw_rows()
        params, (n_components, d, rank) = self.params, self.params["loadings"].shape
        labels, errors, factors, _ = (
            each[:: -(-len(each) // _PAIRED_ROWS)] for each in self.latents
        )
        errors, sds = errors.copy(), np.sqrt(params["noise"])
        for k, own in enumerate(labels == np.arange(n_components)[:, None]):
            errors[own] = (
                errors[own] - params["mu"][k] - factors[own] @ params["loadings"][k].T
            ) / sds[k]
        pairs = list(islice(_linked_pairs(errors), max(min(_MOST_FACTORS, d) - rank, 0)))
        added = np.zeros((n_components, d, len(pairs)))
        for at, (one, two, correlation) in enumerate(pairs):
            size = np.sqrt(min(abs(correlation), 0.99))
            added[:, [one, two], at] = sds[:, [one, two]] * [size, np.copysign(size, correlation)]
        if pairs:
            params["noise"] -= (added**2).sum(2)
            self._adopt(np.concatenate([params["loadings"], added], axis=2))
        return bool(pairs)

    def _round(self) -> Iterator[None]:
        for _ in range(_SWEEPS_IN_ROUND):
            self.sweep()
            yield

    @property
    def _log_noise(self) -> float:
        return np.exp(self.params["log_weights"]) @ np.log(self.params["noise"]).mean(1)

    def grow(self) -> Iterator[None]:
        """Refactor until the noise stops falling, and then link. Yields after each sweep."""
        self.sweep()
        for _ in range(_MOST_ROUNDS):
            before = self._log_noise
            self.refactor()
            yield from self._round()
            if self._log_noise > before - 0.02:
                break
        for _ in range(_LINKING_ROUNDS):
            if not self._link():
                break
            yield from self._round()

    def split(self, n_components: int) -> "FactorChain":
        """From one component to several, by k-means on what its factors explain."""
        chain, loadings = FactorChain(self.table, self.rng, self.params), self.params["loadings"][0]
        points = self.latents.extras @ np.linalg.qr(loadings).R.T
        centers = kmeans(points, n_components, 8, seed=self.rng)[0]
        chain.latents.labels[:], chain.latents.completed[:] = (
            vq(points, centers)[0],
            self.latents.completed,
        )
        for name in ("mu", "noise", "log_weights"):
            chain.params[name] = chain.params[name].repeat(len(centers), 0)
        # A row that is wrongly placed would earn a factor of its own, and stay. So for a while
        # components learn from half of their rows.
        for _ in range(_SETTLING_ROUNDS):
            chain.refactor(self.rng.random(len(points)) < 0.5)
            chain.draw_rows()
        return chain
