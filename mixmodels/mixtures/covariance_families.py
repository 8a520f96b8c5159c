"""The M-steps of the 14 covariance families of Celeux and Govaert (1995), by mclust's codes.

A covariance is volume * D A D'. A code's letters say whether the volume, the shape A and the
orientation D are Equal across components, Variable, or the Identity.
"""

import numpy as np

from mixmodels.arrays import Array

CODES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)
_ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
_INNER_ROUNDS = 20


def canonical_code(name: str | None, n_columns: int) -> str:
    """One of `CODES`. For a single column only the volume is left: EEE or VVV."""
    code = "VVV" if name is None else _ALIASES.get(name, name)
    if n_columns == 1 and code in (*CODES, "E", "V"):
        return code[0] * 3
    if code not in CODES:
        raise ValueError(
            f"covariance={name!r} is not a family for {n_columns} columns. Choose from "
            f"{', '.join((*CODES, *_ALIASES))}, or E or V for one column."
        )
    return code


def count_parameters(code: str, n_components: int, p: int) -> int:
    copies = {"I": 0, "E": 1, "V": n_components}
    sizes = (1, p - 1, p * (p - 1) // 2)
    return sum(copies[letter] * size for letter, size in zip(code, sizes, strict=True))


def _geometric_mean(values: Array) -> Array:
    return np.exp(np.log(values).mean(-1, keepdims=True))


def _axis_variances(code: str, squares: Array, counts: Array, volume: Array) -> Array:
    """The best variances (K, p) along given axes, from the sums of `squares` along them."""
    counts = counts[:, None]
    for _ in range(_INNER_ROUNDS if code[:2] == "VE" else 1):
        if code[1] == "I":
            shape = np.ones(squares.shape[1])
        elif code[1] == "V":
            shape = squares
        else:
            shape = (squares / volume).sum(0) if code[0] == "V" else squares.sum(0)
        shape = shape / _geometric_mean(shape)
        spread = (squares / shape).mean(1, keepdims=True)
        volume = (
            spread / counts if code[0] == "V" else np.full_like(counts, spread.sum() / counts.sum())
        )
    return volume * shape


def _rotate_common_axes(axes: Array, scatter: Array, variances: Array) -> Array:
    """One cycle of plane rotations, each the best for its pair (after Flury and Gautschi 1986)."""
    axes, rotated = axes.copy(), axes.T @ scatter @ axes
    for i in range(len(axes)):
        for j in range(i):
            contrast = 1 / variances[:, i] - 1 / variances[:, j]
            cosine = contrast @ (rotated[:, j, j] - rotated[:, i, i])
            angle = np.arctan2(-2 * contrast @ rotated[:, i, j], cosine) / 2
            turn = np.eye(len(axes))
            turn[i, i] = turn[j, j] = np.cos(angle)
            turn[j, i], turn[i, j] = np.sin(angle), -np.sin(angle)
            axes, rotated = axes @ turn, turn.T @ rotated @ turn
    return axes


def constrain(code: str, scatter: Array, counts: Array, previous: Array, units: Array) -> Array:
    """Covariances (K, p, p) in the family that raise the likelihood of `scatter` the most.

    Families with no closed form improve on `previous`, which keeps EM monotone. `units` (p,)
    are the columns' scales, for the families that are defined in the data's own units.
    """
    p = scatter.shape[1]
    if code == "VVV":
        return scatter / counts[:, None, None]
    if code == "EEE":
        return np.tile(scatter.sum(0) / counts.sum(), (len(counts), 1, 1))
    if code == "EVV":
        sizes = np.exp(np.linalg.slogdet(scatter)[1] / p)
        return scatter / sizes[:, None, None] * sizes.sum() / counts.sum()
    volume = np.exp(np.linalg.slogdet(previous)[1] / p)[:, None]
    if code == "VEE":
        for _ in range(_INNER_ROUNDS // 4):
            shape = (scatter / volume[..., None]).sum(0)
            volume = np.einsum("ij,kij->k", np.linalg.inv(shape), scatter)[:, None]
            volume /= p * counts[:, None]
        return volume[..., None] * shape

    in_units = code[1] == "I" or code[2] != "I"
    relative = units / _geometric_mean(units) if in_units else np.ones(p)
    stretch = np.outer(relative, relative)
    scatter, previous = scatter * stretch, previous * stretch
    if code[2] == "V":
        squares, axes = np.linalg.eigh(scatter)
        variances = _axis_variances(code, squares, counts, volume)
    elif code[2] == "I":
        axes = np.eye(p)
        variances = _axis_variances(code, np.einsum("kii->ki", scatter), counts, volume)
    else:
        # Unequal weights keep the sum's eigenvalues distinct, so its axes are the common ones.
        axes = np.linalg.eigh(
            np.einsum("k,kij->ij", np.sqrt(2 + np.arange(len(counts))), previous)
        )[1]
        for rotate in (True, True, False):
            squares = np.einsum("ij,kij->kj", axes, scatter @ axes)
            variances = _axis_variances(code, squares, counts, volume)
            if rotate:
                axes = _rotate_common_axes(axes, scatter, variances)
    cov = (axes * variances[:, None, :]) @ axes.swapaxes(-1, -2)
    return (cov + cov.swapaxes(1, 2)) / (2 * stretch)
