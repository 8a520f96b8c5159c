"""The Gibbs loop: chains that advance in step, so that an interruption loses none of them."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from operator import methodcaller

import numpy as np
from tqdm import tqdm

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import FitWarning
from mixmodels.inference.sources import MemorySource, Source
from mixmodels.inference.threads import map_threads
from mixmodels.kernels.records import Trace
from mixmodels.kernels.trace import record
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.parts import CompiledRun, Sweep

_ROUND_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class Draws:
    """Every array starts with dimensions (chain, draw), and is in standardised units."""

    params: Parameters
    counts: Array  # (..., K) rows in each component
    loglik: Array  # NaN where a sweep does not yield it
    labels: Array | None  # (..., n)
    cells: Array | None  # (..., missing numeric cells)
    half_normals: Array | None  # (..., n, as many as a row has)
    codes: Array | None = None  # (..., missing categorical cells), kept from PyMC's draws only

    def spaced(self, count: int, phase: float = 0.5) -> Array:
        """Evenly spaced places among all draws, with the chains laid end to end."""
        return ((np.arange(count) + phase) * self.loglik.size / count).astype(int)

    def pick(self, places: Array | None = None) -> list[Parameters]:
        """The parameters at these places, or at all."""
        places = np.arange(self.loglik.size) if places is None else places
        index = np.unravel_index(places, self.loglik.shape)
        chosen = {name: np.ascontiguousarray(value[index]) for name, value in self.params.items()}
        return [{name: value[i] for name, value in chosen.items()} for i in range(len(places))]


def _views(flat: Array, like: Parameters) -> Parameters:
    """Cut the last axis of `flat` into arrays shaped as in `like`."""
    ends = np.cumsum([value.size for value in like.values()])
    return {
        name: flat[..., end - value.size : end].reshape(flat.shape[:-1] + value.shape)
        for (name, value), end in zip(like.items(), ends, strict=True)
    }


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
        self.flat = np.concatenate([value.ravel() for value in start.values()])
        self.params = _views(self.flat, start)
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
            np.empty((draws, len(row_at), self.rows.latents.half_normals.shape[1])),
            row_at,
            cell_at,
        )

    def advance(self, slots: Array) -> None:
        """One sweep for each slot. A negative slot is not recorded."""
        source, mixture, latents = self.source, self.mixture, self.rows.latents
        if (
            mixture.family.has_compiled_chain
            and isinstance(source, MemorySource)
            and source.is_small
        ):
            rest = mixture.law.prior, self.flat, self.trace, slots, self.rng
            mixture.family.run_chain(CompiledRun(source.chunks[0].rows, self.params, latents, rest))
        else:
            self.advance_by_blocks(slots)

    def advance_by_blocks(self, slots: Array) -> None:
        for slot in slots:
            stats = self.rows.draw(self.params, self.rng)
            if slot >= 0:
                record(self.trace, slot, self.flat, stats, self.rows.latents)
            sweep = Sweep(self.params, stats, self.rows.latents, self.rng)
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
    done, batch = 0, 1
    try:
        with tqdm(total=len(slots), desc="Sampling", unit="sweep", disable=not progressbar) as bar:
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
    labels, cells, half_normals = latents if latents[0].size else (None, None, None)
    return Draws(_views(flat, chains[0].params), counts, loglik, labels, cells, half_normals)
