"""The Gibbs loop: chains that advance in step, so that an interruption loses none of them."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import FitWarning
from mixmodels.inference.sources import MemorySource, Source
from mixmodels.inference.threads import map_threads
from mixmodels.kernels.trace import Run, Trace, record
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.parts import Sweep

_ROUND_SECONDS = 0.1


class Hidden(NamedTuple):
    """Draws of what a table hides, row by row, after any batch dimensions."""

    labels: Array  # (..., n)
    cells: Array  # (..., missing numeric cells)
    extras: Array  # (..., n, as many latents as a row has)
    codes: Array | None = None  # (..., missing categorical cells), kept from PyMC's draws only


@dataclass(frozen=True, eq=False)
class Draws:
    """Every array starts with dimensions (chain, draw), and is in standardised units."""

    params: Parameters
    counts: Array  # (..., K) rows in each component
    loglik: Array  # NaN where a sweep does not yield it
    hidden: Hidden | None = None

    def spaced(self, count: int, phase: float = 0.5) -> Array:
        """Evenly spaced places among all draws, with the chains laid end to end."""
        return ((np.arange(count) + phase) * self.loglik.size / count).astype(int)

    def pick(self, places: Array | None = None) -> list[Parameters]:
        """The parameters at these places, or at all."""
        places = np.arange(self.loglik.size) if places is None else places
        index = np.unravel_index(places, self.loglik.shape)
        chosen = {name: np.ascontiguousarray(value[index]) for name, value in self.params.items()}
        return [{name: value[i] for name, value in chosen.items()} for i in range(len(places))]


class Chain:
    def __init__(
        self,
        mixture: Mixture,
        source: Source,
        start: Parameters,
        rng: np.random.Generator,
        draws: int,
        keep_latents: bool = False,
        cores: int | None = None,
    ) -> None:
        self.mixture, self.source, self.rng = mixture, source, rng
        self.flat = mixture.parameters.pack(start)
        self.params = mixture.parameters.views(self.flat)
        self.rows = source.row_sampler(mixture, cores)
        row_at, cell_at = np.zeros(0, np.int64), np.zeros((0, 2), np.int64)
        if keep_latents and isinstance(source, MemorySource) and len(self.rows.latents.labels):
            row_at, cell_at = source.latent_places()
        self.trace = Trace(
            np.empty((draws, len(self.flat))),
            np.empty((draws, mixture.n_components)),
            np.empty(draws),
            np.empty((draws, len(row_at)), np.int16),
            np.empty((draws, len(cell_at))),
            np.empty((draws, len(row_at), self.rows.latents.extras.shape[1])),
            row_at,
            cell_at,
        )

    def advance(self, slots: Array) -> None:
        """One sweep for each slot. A negative slot is not recorded."""
        source, mixture, latents = self.source, self.mixture, self.rows.latents
        suits = source.is_small and not mixture.layout.has_intervals
        if mixture.family.run_chain and isinstance(source, MemorySource) and suits:
            run = Run(source.chunks[0].rows, latents, self.flat, mixture.owned, self.trace, slots)
            mixture.family.run_chain(run, self.params, mixture.law.prior, self.rng)
        else:
            self.advance_by_blocks(slots)

    def advance_by_blocks(self, slots: Array) -> None:
        for slot in slots:
            stats = self.rows.draw(self.params, self.rng)
            record(self.trace, slot, self.flat, stats, self.rows.latents)
            sweep = Sweep(self.params, self.flat, stats, self.rows.latents, self.rng)
            for block in self.mixture.blocks:
                block.update(sweep)


def run_chains(
    chains: Sequence[Chain],
    tune: int,
    thin: int = 1,
    cores: int | None = None,
    progressbar: bool = False,
) -> Draws:
    """Fill the chains' traces. After Ctrl-C, return the draws that all of them have."""
    draws = len(chains[0].trace.loglik)
    slots = np.full(tune + draws * thin, -1)
    slots[tune + thin - 1 :: thin] = np.arange(draws)
    # A large table spreads each sweep over the cores instead.
    cores = cores if chains[0].source.is_small else 1
    done = batch = 1
    # The first sweep may compile, which would mislead the bar's clock.
    map_threads(methodcaller("advance", slots[:done]), chains, cores)
    try:
        with tqdm(
            desc="Sampling", total=len(slots), initial=done, unit="sweep", disable=not progressbar
        ) as bar:
            while done < len(slots):
                these, began = slots[done : done + batch], time.perf_counter()
                map_threads(methodcaller("advance", these), chains, cores)
                done += len(these)
                bar.update(len(these))
                pace = _ROUND_SECONDS / (time.perf_counter() - began)
                batch = max(1, int(batch * min(pace, 30)))
    except KeyboardInterrupt:
        draws = int((slots[:done] >= 0).sum())
        if not draws:
            raise
        message = f"Sampling was interrupted. The {draws} draws that each chain had are kept."
        warnings.warn(message, FitWarning, stacklevel=3)
    flat, counts, loglik, *latents = (
        np.stack([chain.trace[field][:draws] for chain in chains]) for field in range(6)
    )
    hidden = Hidden(*latents) if latents[0].size else None
    return Draws(chains[0].mixture.parameters.views(flat), counts, loglik, hidden)
