"""Each row's gaps given its other cells, in one pass that no other row affects.

Under each component the known cells are taken in turn, measured ones first. After an interval the
other latents are replaced by the normal with their exact mean and covariance (assumed-density
filtering; Mendell and Elston 1974). That is Gaussian elimination, with a softer pivot.

A row's matrices are packed lower triangles, [block, entry], with components in the lanes. They
start with its gaps, and the last line is the next to go.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf, signed
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.intervals.paths import Normals
from mixmodels.kernels.intervals.truncation import (
    BUFFER_SIZE,
    LOG_MASS,
    LOWER,
    POINT,
    SHARE,
    UPPER,
    measure,
    set_log_masses,
    set_moments,
    set_points,
)
from mixmodels.kernels.lanes import (
    WIDTH,
    exp,
    largest_lane,
    load,
    log,
    maximum,
    splat,
    sqrt,
    store,
    sum_of_lanes,
)
from mixmodels.kernels.tiles import new_vectors

NEGLIGIBLE, _NODES = 3e-4, 2 * WIDTH


class Readout(NamedTuple):
    """How latents become answers: a mean for a number, and a probability for each level."""

    firsts: Array  # (columns + 1,) each column's first latent
    slots: Array  # (columns + 1,) and its first answer
    boxes: Array  # (answers, most latents of a column, 2) each level's limits
    curves: Array  # (columns, points) a number at evenly spaced values of its latent
    ends: Array  # (columns, 2) the first and last of those


class Belief(NamedTuple):
    """A normal under each component."""

    blocks: int
    stride: int  # entries for each block
    cov: Array
    mean: Array  # [latent, block]
    score: Array  # [block]
    sites: Array  # [latent, block, 4], which `_eliminate` describes


class Work(NamedTuple):
    prior: Belief
    row: Belief
    part: Belief  # of one column's latents
    order: Array  # the latent on each of the row's lines
    twins: Array  # (d,) for a gap that has limits, the line on which it is also a known cell
    buffer: Array


@inner
def _new_belief(blocks: int, size: int) -> Belief:
    stride = size * (size + 1) // 2
    cov, mean = new_vectors(blocks * stride), new_vectors(blocks * size)
    return Belief(blocks, stride, cov, mean, new_vectors(blocks), new_vectors(4 * blocks * size))


@inner
def _new_work(normals: Normals, most_lines: int) -> Work:
    n_components, d = normals.mu.shape
    blocks = n_components >> 3
    prior = _new_belief(blocks, d)
    for k in range(n_components):
        block, lane = k >> 3, k & 7
        prior.score[block, lane] = normals.log_weights[k]
        for i in range(d):
            prior.mean[i * blocks + block, lane] = normals.mu[k, i]
            for j in range(i + 1):
                prior.cov[block * prior.stride + i * (i + 1) // 2 + j, lane] = normals.cov[k, i, j]
    row, part = _new_belief(blocks, most_lines), _new_belief(blocks, d)
    order, twins = np.zeros(2 * d, np.int64), np.zeros(d, np.int64)
    return Work(prior, row, part, order, twins, new_vectors(signed(BUFFER_SIZE)))


@leaf
def _select(source: Belief, lines: Array, target: Belief) -> None:
    """Copy the margin of some lines, in their order."""
    blocks = source.blocks
    for block in range(blocks):
        store(target.score, block, load(source.score, block))
        to = block * target.stride
        for i in range(len(lines)):
            store(target.mean, i * blocks + block, load(source.mean, lines[i] * blocks + block))
            for j in range(i + 1):
                one, two = max(lines[i], lines[j]), min(lines[i], lines[j])
                at = block * source.stride + (one * (one + 1) >> 1) + two
                store(target.cov, to + j, load(source.cov, at))
            to += i + 1


@leaf
def _eliminate(belief: Belief, line: int, lower: float, upper: float, buffer: Array) -> None:
    """Condition the earlier lines on this one's limits, and add their log probability to `score`.

    `sites` keeps the line's mean and sd before, and its standardised mean and variance after.
    """
    blocks, cov, mean, sites = belief.blocks, belief.cov, belief.mean, belief.sites
    last, site = line * (line + 1) >> 1, 4 * line * blocks
    for block in range(blocks):
        center = load(mean, line * blocks + block)
        sd = sqrt(maximum(1e-13, load(cov, block * belief.stride + last + line)))
        store(sites, site + 4 * block, center)
        store(sites, site + 4 * block + 1, sd)
        point = (lower - center) / sd
        if lower == upper:
            store(buffer, POINT + block, point)
            store(buffer, SHARE + block, splat(0.0))
            store(buffer, LOG_MASS + block, -0.5 * point * point - log(sd))
        else:
            store(buffer, LOWER + block, point)
            store(buffer, UPPER + block, (upper - center) / sd)
    if lower < upper:
        measure(buffer, blocks, upper - lower < math.inf)
        set_log_masses(buffer, blocks)
        set_moments(buffer, blocks)
    for block in range(blocks):
        point, variance = load(buffer, POINT + block), load(buffer, SHARE + block)
        store(sites, site + 4 * block + 2, point)
        store(sites, site + 4 * block + 3, variance)
        store(belief.score, block, load(belief.score, block) + load(buffer, LOG_MASS + block))
        unit, at = 1.0 / load(sites, site + 4 * block + 1), block * belief.stride
        pull, gain, pivots = point * unit, (1.0 - variance) * unit * unit, at + last
        for i in range(line):
            cross = load(cov, pivots + i)
            store(mean, i * blocks + block, load(mean, i * blocks + block) + cross * pull)
            cross *= gain
            for j in range(i + 1):
                store(cov, at + j, load(cov, at + j) - cross * load(cov, pivots + j))
            at += i + 1


@leaf
def are_valid_limits(limits: Array) -> bool:
    """Whether each of a row's `limits` (d, 2) holds a finite number. NaN holds none."""
    for j in range(len(limits)):
        lower, upper = limits[j, 0], limits[j, 1]
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            return False
    return True


@leaf
def _condition(limits: Array, wanted: Array, offsets: Array, work: Work) -> int:
    """Leave in `row` the belief about the `wanted` latents (d,), with the components' weights as
    its score, which are NaN after a failure. Returns how many those latents are."""
    order, row, size, count = work.order, work.row, signed(0), 0
    for turn in range(4):  # the gaps, intervals with one end, those with two, and measured cells
        for j in range(len(wanted)):
            lower, upper = limits[j, 0], limits[j, 1]
            # Only a cell with a finite limit takes a line: `most_lines` has room for no other.
            ends = math.isfinite(lower) + math.isfinite(upper)
            ends += ends == 2 and lower == upper
            if ends == turn if turn else wanted[j]:
                order[size], work.twins[j] = j, size if turn else -1
                size += 1
        count = count if turn else size
    _select(work.prior, order[:size], row)
    for at in range(size * row.blocks if len(offsets) else 0):
        store(row.mean, at, load(row.mean, at) + offsets[order[at // row.blocks]])
    for line in range(size - 1, count - 1, -1):
        _eliminate(row, line, limits[order[line], 0], limits[order[line], 1], work.buffer)
    best, total = -math.inf, 0.0
    for block in range(row.blocks):
        best = max(best, largest_lane(load(row.score, block)))
    for block in range(row.blocks):
        store(row.score, block, exp(load(row.score, block) - best))
        total += sum_of_lanes(load(row.score, block))
    if not are_valid_limits(limits):
        total = math.nan
    for block in range(row.blocks):
        store(row.score, block, load(row.score, block) * (1.0 / total))
    return count


@leaf
def _cavity(work: Work, line: int, k: int, mean: float, variance: float) -> tuple[float, float]:
    """A gap's mean and sd under component k, with the effect of its own limits taken out."""
    row, twin, block, lane = work.row, work.twins[work.order[line]], k >> 3, k & 7
    variance = max(variance, 1e-13)
    if twin < 0:
        return mean, math.sqrt(variance)
    at = 4 * (twin * row.blocks + block)
    center, sd = row.sites[at, lane], row.sites[at + 1, lane]
    after = max(row.sites[at + 3, lane], 1e-9)
    mean, variance = (mean - center) / sd, max(variance / (sd * sd), 1e-10)
    precision = max(1.0 / variance - 1.0 / after + 1.0, 1.0)
    mean = (mean / variance - row.sites[at + 2, lane] / after) / precision
    return center + sd * mean, sd / math.sqrt(precision)


@leaf
def curve_mean(
    mean: float, sd: float, limits: Array, curve: Array, ends: Array, buffer: Array
) -> float:
    """By the midpoint rule, over the part of a normal gap's `limits` that holds its mass."""
    points = len(curve) - 1
    density = points / (ends[1] - ends[0])
    lower, upper = (limits[0] - mean) / sd, (limits[1] - mean) / sd
    nearest = min(max(lower, 0.0), upper)
    reach = math.sqrt(nearest * nearest + 15.0)
    lower, upper = max(lower, -reach), min(upper, reach)
    for node in range(_NODES):
        z = buffer[node >> 3, node & 7] = lower + (upper - lower) * (node + 0.5) / _NODES
        place = (mean + sd * z - ends[0]) * density
        # NaN fails the comparison and takes the first segment, where it gives NaN.
        at = int(min(place, points - 1.0)) if place > 0.0 else 0
        buffer[2 + (node >> 3), node & 7] = curve[at] + (place - at) * (curve[at + 1] - curve[at])
    one, two = load(buffer, 0), load(buffer, 1)
    one = exp(0.5 * (nearest * nearest - one * one))
    two = exp(0.5 * (nearest * nearest - two * two))
    return sum_of_lanes(one * load(buffer, 2) + two * load(buffer, 3)) / sum_of_lanes(one + two)


@leaf
def _mean_of_curve(work: Work, line: int, limits: Array, curve: Array, ends: Array) -> float:
    row, mass, total = work.row, 0.0, 0.0
    for k in range(row.blocks * WIDTH):
        weight = row.score[k >> 3, k & 7]
        if weight < NEGLIGIBLE:
            continue
        variance = row.cov[(k >> 3) * row.stride + (line * (line + 3) >> 1), k & 7]
        mean, sd = _cavity(work, line, k, row.mean[line * row.blocks + (k >> 3), k & 7], variance)
        mass += weight
        total += weight * curve_mean(mean, sd, limits, curve, ends, work.buffer)
    return total / mass


@leaf
def _chance_of_box(work: Work, line: int, box: Array) -> float:
    row, part, lines, size = work.row, work.part, work.order[len(work.twins) :], signed(0)
    for j in range(len(box) - 1, -1, -1):
        if box[j, 0] > -math.inf or box[j, 1] < math.inf:
            lines[size], size = line + j, size + 1
    _select(row, lines[:size], part)
    for block in range(row.blocks):
        store(part.score, block, splat(0.0))
    for i in range(size - 1, -1, -1):
        _eliminate(part, i, box[lines[i] - line, 0], box[lines[i] - line, 1], work.buffer)
    total = 0.0
    for block in range(row.blocks):
        total += sum_of_lanes(load(row.score, block) * exp(load(part.score, block)))
    return total


@kernel
def add_answers(
    limits: Array,
    wanted: Array,
    most_lines: int,
    normals: Normals,
    offsets: Array,
    readout: Readout,
    out: Array,
) -> None:
    """Add to `out` (n, answers), for the latents that are `wanted` (n, d) within `limits`.

    `offsets` (n, d) are added to every component's mean, unless they have no columns."""
    work, (firsts, slots, boxes, curves, ends) = _new_work(normals, most_lines), readout
    for row in range(len(limits)):
        _condition(limits[row], wanted[row], offsets[row], work)
        line = signed(0)
        for j in range(len(curves)):
            if not wanted[row, firsts[j]]:
                continue
            if slots[j + 1] - slots[j] == 1:
                own = limits[row, firsts[j]]
                out[row, slots[j]] += _mean_of_curve(work, line, own, curves[j], ends[j])
            else:
                for slot in range(slots[j], slots[j + 1]):
                    out[row, slot] += _chance_of_box(work, line, boxes[slot])
            line += firsts[j + 1] - firsts[j]


@leaf
def _factor(belief: Belief, k: int, count: int, slopes: Array) -> None:
    """Below the diagonal, each line's slopes given the later lines. On it, their variances."""
    for i in range(count):
        for j in range(i + 1):
            slopes[i, j] = belief.cov[(k >> 3) * belief.stride + (i * (i + 1) >> 1) + j, k & 7]
    for line in range(count - 1, -1, -1):
        unit = 1.0 / max(slopes[line, line], 1e-13)
        for i in range(line - 1, -1, -1):
            for j in range(i + 1):
                slopes[i, j] -= slopes[line, i] * unit * slopes[line, j]
            slopes[line, i] *= unit


@leaf
def draw_point(lower: float, upper: float, buffer: Array, rng: np.random.Generator) -> float:
    if lower == -math.inf and upper == math.inf:
        return rng.standard_normal()
    store(buffer, LOWER, splat(lower))
    store(buffer, UPPER, splat(upper))
    store(buffer, SHARE, splat(rng.random()))
    measure(buffer, signed(1), upper - lower < math.inf)
    set_points(buffer, signed(1))
    return buffer[POINT, 0]


@kernel
def draw_gaps(
    limits: Array,
    wanted: Array,
    most_lines: int,
    normals: Normals,
    offsets: Array,
    out: Array,
    rng: np.random.Generator,
) -> None:
    """Set the `wanted` latents of `out` (n, draws, d). Draws are stratified by component."""
    work, (_, n_draws, d) = _new_work(normals, most_lines), out.shape
    belief, slopes, means = work.row, np.zeros((d, d)), np.zeros(d)
    for row in range(len(limits)):
        count = _condition(limits[row], wanted[row], offsets[row], work)
        k, ahead = signed(-1), -max(rng.random(), 1e-9) * (1.0 - 1e-9)
        for draw in range(n_draws):
            before = k
            while ahead < draw and k < len(normals.mu) - 1:
                k += 1
                ahead += n_draws * belief.score[k >> 3, k & 7]
            if k > before:
                _factor(belief, k, count, slopes)
            for line in range(count):
                means[line] = belief.mean[line * belief.blocks + (k >> 3), k & 7]
            for line in range(count - 1, -1, -1):
                j, (mean, sd) = (
                    work.order[line],
                    _cavity(work, line, k, means[line], slopes[line, line]),
                )
                lower, upper = limits[row, j, 0], limits[row, j, 1]
                point = draw_point((lower - mean) / sd, (upper - mean) / sd, work.buffer, rng)
                value = out[row, draw, j] = min(max(mean + sd * point, lower), upper)
                for i in range(line):
                    means[i] += slopes[line, i] * (value - means[line])
            flag_failed_row(belief.score[0, 0], out[row], draw)
