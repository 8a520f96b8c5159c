"""Giving a table's clear effects back their full size.

A mixture shrinks every effect a little, and holds a flag's or an interaction's only roughly. So its
density is multiplied by exp(a sum of products of features), with a term for each clear partial
correlation and interaction. At their maximum likelihood, the model's means of those products equal
the completed table's. Rows get Bayesian bootstrap weights, so that imputations differ as they must.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.scales import Levels, Scale

_CLEAR_PAIR, _CLEAR_TRIPLE = 2.5, 3.5  # in standard errors
_MOST_TRIPLES, _NEWTON_STEPS, _LEAST_SAMPLE_SHARE = 10, 5, 0.1
_FEWEST_IN_LEVEL, _MOST_FEATURES, _MOST_PAIRS, _MOST_INTERACTING = 8, 400, 300, 60
_FURTHEST, _LARGEST_PRODUCT = 4.0, 6.0
_CURVATURE_ROWS = 5000


class Features(NamedTuple):
    """Standardised numbers and indicators."""

    columns: Array
    levels: Array  # NaN for a number
    centers: Array
    scales: Array

    @classmethod
    def of(cls, scales: Sequence[Scale], values: Array) -> Self:
        found = []
        for j, scale in enumerate(scales):
            if isinstance(scale, Levels) or scale.is_binary:
                counts, levels = (
                    scale.counts,
                    getattr(scale, "values", np.arange(len(scale.counts))),
                )
                common = np.argsort(-counts, kind="stable")[1:]
                found += [(j, levels[at]) for at in common if counts[at] >= _FEWEST_IN_LEVEL]
            else:
                found.append((j, np.nan))
        columns, levels = np.reshape(found, (-1, 2)).T
        raw = cls(columns.astype(int), levels, *np.zeros((2, len(levels))))._raw(values)
        # A constant has no scale, and nor have numbers whose squares underflow.
        return cls(
            columns.astype(int),
            levels,
            raw.mean(0),
            np.where(np.ptp(raw, axis=0) > 1e-150, raw.std(0), 1.0),
        )

    def take(self, some: Array) -> "Features":
        return Features(*(array[some] for array in self))

    def _raw(self, values: Array) -> Array:
        raw = values[:, self.columns]
        return np.where(np.isnan(self.levels), raw, raw == self.levels)

    def at(self, values: Array) -> Array:
        ends = np.where(np.isnan(self.levels), _FURTHEST, np.inf)
        return (
            ((self._raw(values) - self.centers) / self.scales).clip(-ends, ends).astype(np.float32)
        )


def _clearest(scores: Array, least: float, most: int) -> Array:
    """(dimensions, found): the places of the highest scores."""
    places = np.argwhere(scores > least)
    return places[np.argsort(-scores[scores > least], kind="stable")[:most]].T


def _interactions(rows: Array, residuals: Array, owners: Array) -> Array:
    """(3, found): features whose residuals follow the product of two others."""
    squares, is_pair = rows**2, owners[:, None] < owners
    scores = np.zeros((len(owners),) * 3)
    for at, own in enumerate(residuals.T):
        others, spread = owners != owners[at], (squares.T * own**2) @ squares
        scores[at] = (
            np.abs((rows.T * own) @ rows)
            / np.sqrt(spread + 1e-9)
            * (is_pair & others & others[:, None])
        )
    return _clearest(scores, _CLEAR_TRIPLE, _MOST_TRIPLES)


def _tight_relations(rows: Array, known: Array, is_clear: Array, is_number: Array) -> Array:
    """(features + 1, found): residuals of numbers that all but follow from flags and other
    features, where those are observed. Each has unit spread in the completed rows."""
    rows, found = np.column_stack([rows, np.ones(len(rows))]), []
    for at in np.flatnonzero(is_number & is_clear[:, ~is_number].any(1)):
        whole, inputs = known[:, at] & known[:, is_clear[at]].all(1), np.append(is_clear[at], True)
        if min(whole.sum(), (~whole).sum()) > 3 * inputs.sum() + 20:
            weights = -1.0 * (np.arange(len(inputs)) == at)
            weights[inputs] = np.linalg.lstsq(rows[whole][:, inputs], rows[whole, at])[0]
            if (rows[whole] @ weights).std() < (spread := (rows[~whole] @ weights).std()) / 2:
                found.append(weights / spread)
    return np.reshape(found, (-1, rows.shape[1])).T.astype(np.float32)


def _log_means(logs: Array) -> tuple[Array, Array]:
    """Along the last axis: the log of the sum of exponentials, and each one's share."""
    tops = logs.max(-1, keepdims=True)
    shares = np.exp(logs - tops)
    totals = shares.sum(-1, keepdims=True)
    return (tops + np.log(totals))[..., 0].astype(float), shares / totals


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Its basis is the features, some products of two, some residuals, and 1.

    Each term is a pair from that.
    """

    features: Features
    products: Array  # (2, count)
    relations: Array  # (features + 1, count)
    terms: Array  # (2, count)
    slopes: Array

    @classmethod
    def choose(cls, scales: Sequence[Scale], values: Array, known: Array) -> Self | None:
        """A flat one for a completed table, or None if normals hold all its clear effects."""
        features, n = Features.of(scales, values), len(values)
        if not 1 < len(features.columns) <= min(_MOST_FEATURES, n / 3):
            return None
        rows, owners, is_number = features.at(values), features.columns, np.isnan(features.levels)
        precision = np.linalg.inv(np.cov(rows.T) + 0.01 * np.eye(len(owners)))
        slopes = precision / np.sqrt(precision.diagonal())
        scores = (
            np.abs(slopes.T)
            / np.sqrt(precision.diagonal())
            * np.sqrt(n)
            * (owners[:, None] != owners)
        )
        pairs = _clearest(np.triu(scores), _CLEAR_PAIR, _MOST_PAIRS)
        some = np.argsort(-scores.max(0), kind="stable")[:_MOST_INTERACTING]
        triples = some[
            _interactions(rows[:, some], rows @ slopes[:, some].astype(np.float32), owners[some])
        ]
        if is_number[pairs].all() and not triples.size:
            return None
        used = np.union1d(pairs, triples)
        is_clear = (scores > _CLEAR_PAIR)[np.ix_(used, used)]
        relations = _tight_relations(
            rows[:, used], known[:, owners[used]], is_clear, is_number[used]
        )
        pairs, triples = used.searchsorted(pairs), used.searchsorted(triples)
        products, which = np.unique(triples[1:], axis=1, return_inverse=True)
        one, made = len(used) + products.shape[1] + relations.shape[1], len(used) + which.ravel()
        terms = [
            *pairs.T,
            *((at, one) for at in range(one)),
            *((at, at) for at in np.flatnonzero(is_number[used])),
        ]
        terms += [
            (other, at) for at, own in zip(made, triples.T, strict=True) for other in (*own, at)
        ]
        terms += [(at, at) for at in range(one - relations.shape[1], one)]
        unique = np.unique(np.array(terms), axis=0).T
        return cls(features.take(used), products, relations, unique, np.zeros(unique.shape[1]))

    def _basis(self, values: Array) -> Array:
        rows, (one, two) = self.features.at(values.reshape(-1, values.shape[-1])), self.products
        products = (rows[:, one] * rows[:, two]).clip(-_LARGEST_PRODUCT, _LARGEST_PRODUCT)
        residuals = (rows @ self.relations[:-1] + self.relations[-1]).clip(-2, 2)
        return np.hstack([rows, products, residuals, np.ones((len(rows), 1), np.float32)])

    def _logs(self, basis: Array, slopes: Array) -> Array:
        form = np.zeros((basis.shape[1],) * 2, np.float32)
        form[*self.terms] = slopes
        return np.einsum("ij,ij->i", basis @ form, basis)

    def log_weights(self, values: Array) -> Array:
        return self._logs(self._basis(values), self.slopes).reshape(values.shape[:-1])

    def fit(
        self,
        completions: tuple[Array, Array],
        simulated: tuple[Array, Array],
        rng: np.random.Generator,
    ) -> Self:
        """From each row's completions and from new rows, each as values (rows, draws, columns) and
        log weights. Newton's method, on the likelihood that importance sampling gives."""
        (data, data_logs), (model, model_logs) = (
            (self._basis(own), logs) for own, logs in (completions, simulated)
        )
        # The simulated rows' own noise counts as part of the bootstrap's.
        counts, (one, two) = (
            rng.dirichlet(np.full(len(data_logs), 1 + len(data_logs) / len(model))).astype(
                np.float32
            ),
            self.terms,
        )
        some = rng.permutation(len(model))[:_CURVATURE_ROWS]
        terms = model[some][:, one] * model[some][:, two]
        # A normal prior on each slope, in units of its term's spread.
        ridge = (2 * terms.var(0) + 0.1) / len(counts)

        def evaluate(slopes: Array) -> tuple[float, Array, Array]:
            tops, shares = _log_means(data_logs + self._logs(data, slopes).reshape(data_logs.shape))
            bottom, weights = _log_means(model_logs.ravel() + self._logs(model, slopes))
            # The simulated rows say nothing of a tilt that leaves few of them any weight.
            is_sound = 1 / (weights @ weights) > _LEAST_SAMPLE_SHARE * (model_logs == 0).sum()
            value = counts @ tops - bottom - ridge @ slopes**2 / 2 if is_sound else -np.inf
            return value, (shares * counts[:, None]).ravel(), weights

        slopes, (value, shares, weights) = self.slopes, evaluate(self.slopes)
        for _ in range(_NEWTON_STEPS):
            gradient = ((data.T * shares) @ data - (model.T * weights) @ model)[
                one, two
            ] - ridge * slopes
            own = weights[some] / (weights[some].sum() + 1e-30)
            scaled = (terms - own @ terms) * np.sqrt(own)[:, None]
            # The gaps hide some of that curvature, so the step is longer than it asks.
            step = 1.4 * np.linalg.solve(scaled.T @ scaled + np.diag(ridge), gradient)
            for _ in range(6):
                if (found := evaluate(slopes + step))[0] > value:
                    break
                step /= 2
            if (gain := found[0] - value) > 0:
                slopes, (value, shares, weights) = slopes + step, found
            if not gain * len(counts) > 0.3:
                break
        return replace(self, slopes=slopes)
