"""Partitions of rows, from which searches and chains start."""

import numpy as np
from scipy.cluster.vq import vq

from mixmodels.arrays import Array


def k_means(
    points: Array, n_groups: int, rounds: int, rng: np.random.Generator, tries: int = 1
) -> Array:
    """Each point's group, after some of Lloyd's rounds from random points.

    Of several `tries`, the one with the least sum of squares wins. SciPy's own loop warns of an
    empty group, which does no harm here.
    """
    partitions = []
    for _ in range(tries):
        centers = points[rng.choice(len(points), n_groups, replace=False)]
        labels, distances = vq(points, centers, check_finite=False)
        for _ in range(rounds):
            members = labels == np.arange(n_groups)[:, None]
            centers = members @ points / np.maximum(members.sum(1), 1)[:, None]
            labels, distances = vq(points, centers, check_finite=False)
        partitions.append((distances @ distances, labels))
    return min(partitions, key=lambda partition: partition[0])[1]
