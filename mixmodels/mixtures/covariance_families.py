"""The M-steps of the 14 covariance families of Celeux and Govaert (1995), by mclust's codes.

A covariance is volume * D A D', where the shape A is diagonal with determinant one and the
orientation D is orthogonal. A code's three letters say whether the volume, the shape and the
orientation are Equal across components, Variable, or the Identity.
"""

import numpy as np

from mixmodels.arrays import Array

CODES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)
_ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}

# Families with no closed form alternate between their parts, for these numbers of rounds. More
# rounds bring an M-step closer to its maximum, and make it slower.
_DIAGONAL_SHAPE_ROUNDS = 20  # variable volumes and an equal shape, along given axes
_FULL_SHAPE_ROUNDS = 5  # the family VEE
_ROTATION_ROUNDS = 2  # an equal orientation and variable shapes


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


def short_code(code: str, n_columns: int) -> str:
    """A code as users see it: mclust's have one letter for one column. With none, it is empty."""
    return code if n_columns > 1 else code[:n_columns]


def count_parameters(code: str, n_components: int, p: int) -> int:
    """The free parameters in all the covariances of a family."""
    copies = {"I": 0, "E": 1, "V": n_components}
    sizes = (1, p - 1, p * (p - 1) // 2)  # of one volume, one shape and one orientation
    return sum(copies[letter] * size for letter, size in zip(code, sizes, strict=True))


def _geometric_mean(values: Array) -> Array:
    return np.exp(np.log(values).mean(-1, keepdims=True))


def _volumes(matrices: Array) -> Array:
    """The p-th roots (K,) of the determinants of `matrices` (K, p, p)."""
    return np.exp(np.linalg.slogdet(matrices).logabsdet / matrices.shape[1])


def _axis_variances(code: str, squares: Array, counts: Array, volume: Array) -> Array:
    """The best variances (K, p) along given axes, from the sums of `squares` (K, p) along them.

    `volume` (K, 1) is the start for the families that need to iterate.
    """
    volume_kind, shape_kind = code[0], code[1]
    counts = counts[:, None]
    rounds = _DIAGONAL_SHAPE_ROUNDS if code.startswith("VE") else 1
    for _ in range(rounds):
        if shape_kind == "I":
            shape = np.ones(squares.shape[1])
        elif shape_kind == "V":
            shape = squares
        elif volume_kind == "V":
            shape = (squares / volume).sum(0)
        else:
            shape = squares.sum(0)
        shape = shape / _geometric_mean(shape)
        scaled_squares = (squares / shape).mean(1, keepdims=True)
        if volume_kind == "V":
            volume = scaled_squares / counts
        else:
            volume = np.full_like(counts, scaled_squares.sum() / counts.sum())
    return volume * shape


def _rotate_common_axes(axes: Array, scatter: Array, variances: Array) -> Array:
    """One cycle of plane rotations, each the best for its pair (after Flury and Gautschi 1986)."""
    rotated = axes.T @ scatter @ axes
    axes = axes.copy()
    for i in range(len(axes)):
        for j in range(i):
            contrast = 1 / variances[:, i] - 1 / variances[:, j]
            # These are proportional to the cosine and the sine of twice the best angle.
            cosine = contrast @ (rotated[:, j, j] - rotated[:, i, i])
            sine = -2 * contrast @ rotated[:, i, j]
            angle = np.arctan2(sine, cosine) / 2
            rotation = np.eye(len(axes))
            rotation[i, i] = rotation[j, j] = np.cos(angle)
            rotation[j, i] = np.sin(angle)
            rotation[i, j] = -np.sin(angle)
            axes = axes @ rotation
            rotated = rotation.T @ rotated @ rotation
    return axes


def _fit_common_axes(
    code: str, scatter: Array, counts: Array, previous: Array, volume: Array
) -> tuple[Array, Array]:
    """Axes (p, p) that all components share, and the variances (K, p) along them."""

    def variances_along(axes: Array) -> Array:
        squares = np.einsum("ij,kij->kj", axes, scatter @ axes)
        return _axis_variances(code, squares, counts, volume)

    # Start from the common axes of `previous`, which are those of any weighted sum of its
    # matrices. Unequal weights keep the eigenvalues of that sum distinct.
    weights = np.sqrt(2 + np.arange(len(counts)))
    axes = np.linalg.eigh(np.einsum("k,kij->ij", weights, previous)).eigenvectors
    for _ in range(_ROTATION_ROUNDS):
        axes = _rotate_common_axes(axes, scatter, variances_along(axes))
    return axes, variances_along(axes)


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
        volumes = _volumes(scatter)
        return scatter / volumes[:, None, None] * volumes.sum() / counts.sum()
    volume = _volumes(previous)[:, None]
    if code == "VEE":
        for _ in range(_FULL_SHAPE_ROUNDS):
            shape = (scatter / volume[..., None]).sum(0)
            volume = np.einsum("ij,kij->k", np.linalg.inv(shape), scatter)[:, None]
            volume /= p * counts[:, None]
        return volume[..., None] * shape

    # The other families are fitted along axes. Spherical and rotated ones depend on the columns'
    # units, so those are restored first, in a way that leaves the volumes unchanged.
    shape_kind, orientation_kind = code[1], code[2]
    depends_on_units = shape_kind == "I" or orientation_kind != "I"
    relative_units = units / _geometric_mean(units) if depends_on_units else np.ones(p)
    stretch = np.outer(relative_units, relative_units)
    scatter = scatter * stretch
    if orientation_kind == "V":
        squares, axes = np.linalg.eigh(scatter)
        variances = _axis_variances(code, squares, counts, volume)
    elif orientation_kind == "I":
        axes = np.eye(p)
        variances = _axis_variances(code, np.einsum("kii->ki", scatter), counts, volume)
    else:
        axes, variances = _fit_common_axes(code, scatter, counts, previous * stretch, volume)
    cov = (axes * variances[:, None, :]) @ axes.swapaxes(-1, -2)
    return (cov + cov.swapaxes(1, 2)) / (2 * stretch)
