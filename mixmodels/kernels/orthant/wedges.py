"""Normal mass in the shadow that a side of an orthant casts away from the origin.

After whitening, the normal is standard and the orthant is a cone. Imagine a lamp at the origin.
The shadow of a face is the region behind that face. The cone's probability is 1 if it holds the
origin and 0 if not, minus the masses of its faces' shadows. A shadow counts as negative when the
origin lies on the outer side of its face.

This is Owen's (1956) decomposition in two dimensions and Steck's (1958) in three. Their T and S
functions integrate from the foot of the perpendicular from the origin to the cone's vertex. The
integrals here are the complements, from the vertex outwards, divided by the density at the vertex.
They neither cancel nor underflow in the tail.

The vertex has up to three coordinates: `height` is the distance from the origin to the face,
`across` goes from there to an edge of the face, and `along` follows the edge to the vertex.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import leaf
from mixmodels.kernels.normal import PEAK, mills

# The nodes of the outward and the inward rule. Fewer would be faster, and less accurate.
FAR_NODES = 12
_NEAR_NODES = 6
# A vertex at least this far along its edge is integrated outwards, and a nearer one inwards.
FAR = 1.0
# The inward rule is exact to rounding unless the integrand has a singularity closer than this.
_CLEARANCE = 2.0
# A squared distance this much above the least carries a relative weight below 1e-19.
_NEGLIGIBLE = 88.0


def _outward_rule() -> tuple[Array, Array]:
    """Nodes and weights for the density exp(-t / 2) / 2 on t > 0 (Golub and Welsch 1969).

    The rule is Gaussian in (1 + t) ** -0.25. That moves the integrands' singularities at
    t <= -1 far away, so 12 nodes give 2e-15 where Gauss-Laguerre would need over a hundred.
    """
    # Put the density on a fine grid in sqrt(t), from 0 to 9.
    roots, masses = np.polynomial.legendre.leggauss(100)
    roots = 4.5 * (roots + 1.0)
    masses = masses * roots * np.exp(-0.5 * roots**2)
    # Find the orthonormal polynomials in the new variable. The nodes are the eigenvalues of the
    # matrix that multiplies them by that variable.
    variable = (1.0 + roots**2) ** -0.25
    powers = np.polynomial.chebyshev.chebvander(2.0 * variable - 1.0, FAR_NODES - 1)
    basis = np.linalg.qr(np.sqrt(masses)[:, None] * powers).Q
    nodes, vectors = np.linalg.eigh(basis.T * variable @ basis)
    return nodes**-4.0 - 1.0, vectors[0] ** 2


def _inward_rule() -> tuple[Array, Array]:
    """Nodes and weights for an even function on (0, 1): half of a Gauss-Legendre rule."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * _NEAR_NODES)
    return nodes[_NEAR_NODES:].copy(), weights[_NEAR_NODES:].copy()


_FAR_STEPS, _FAR_WEIGHTS = _outward_rule()
_NEAR_STEPS, _NEAR_WEIGHTS = _inward_rule()
# The Taylor coefficients of exp(-x / 2), from the highest power down.
_BELL = tuple((-0.5) ** power / math.factorial(power) for power in range(14, -1, -1))


@leaf
def _bell(square: float) -> float:
    """exp(-square / 2) for square <= FAR², by a series that is quicker than a call to exp."""
    value = 0.0
    for power in range(len(_BELL)):
        value = value * square + _BELL[power]
    return value


@leaf
def relative_weight(distance: float, nearest: float) -> float:
    """The density at the squared `distance` over that at `nearest`, or 0 if it is negligible."""
    excess = distance - nearest
    if excess <= 0.0:
        return 1.0
    return 0.0 if excess > _NEGLIGIBLE else math.exp(-0.5 * excess)


@leaf
def off_zero(limit: float, least: float) -> float:
    """Move a limit off zero, where the angles of the decomposition are undefined."""
    return least if abs(limit) < least else limit


@leaf
def wedge(height: float, along: float) -> float:
    """The shadow of the half-line (height, y > along), divided by the density at its end.

    That is the integral over y > along of exp((along² - y²) / 2) height / (height² + y²),
    for height > 0 and along >= 0.
    """
    total = 0.0
    if along >= FAR:
        for node in range(FAR_NODES):
            square = along * along + _FAR_STEPS[node]
            total += _FAR_WEIGHTS[node] / ((height * height + square) * math.sqrt(square))
        return height * total
    # Integrate from 0 to `along`, and subtract that from the known integral over all y > 0.
    angle = 0.0
    for node in range(len(_NEAR_STEPS)):
        square = (along * _NEAR_STEPS[node]) ** 2
        step = _NEAR_WEIGHTS[node] * along * height / (height * height + square)
        angle += step
        total += step * _bell(square)
    if height < _CLEARANCE:
        # The rule's error is its error on the pole at y = i height, which is known.
        total += math.exp(0.5 * height * height) * (math.atan(along / height) - angle)
    return (0.5 / PEAK * mills(height) - total) / _bell(along * along)


@leaf
def fill_radial(vertex: float, radial: Array) -> None:
    """Fill `radial` (FAR_NODES,) with the factor that all outward integrals from a vertex share.

    `vertex` is its squared distance from the origin.
    """
    for node in range(FAR_NODES):
        radius = math.sqrt(vertex + _FAR_STEPS[node])
        radial[node] = mills(radius) / radius


@leaf
def far_cone(height: float, across: float, along: float, radial: Array) -> tuple[float, float]:
    """The shadow of a wedge in a plane at `height`, and also `wedge(across, along)`.

    The first is the integral over z > along of height across / (across² + z²) cdf(-r) / r,
    with r² = height² + across² + z², divided by pdf(r) at z = along. It needs along >= FAR.
    """
    solid = flat = 0.0
    for node in range(FAR_NODES):
        square = along * along + _FAR_STEPS[node]
        step = _FAR_WEIGHTS[node] / ((across * across + square) * math.sqrt(square))
        flat += step
        solid += step * radial[node]
    return height * across * solid, across * flat


@leaf
def near_cone(height: float, across: float, along: float, whole: float) -> float:
    """The first result of `far_cone` for along < FAR, given whole = wedge(height, across)."""
    edge = height * height + across * across  # the squared distance to the edge
    total = angle = solid_angle = 0.0
    for node in range(len(_NEAR_STEPS)):
        square = (along * _NEAR_STEPS[node]) ** 2
        radius = math.sqrt(edge + square)
        step = _NEAR_WEIGHTS[node] * along * across / (across * across + square)
        angle += step
        step *= height / radius
        solid_angle += step
        total += step * _bell(square) * mills(radius)
    if across < _CLEARANCE:
        # As in `wedge`, correct the rule's known error on the nearby singularities.
        residue = mills(height) * math.exp(0.5 * across * across)
        if edge < _CLEARANCE**2:
            # cdf(-r) / r is 1 / (2 r) plus an entire function, and 1 / r gives a solid angle.
            half = 0.5 / PEAK * math.exp(0.5 * edge)
            exact = math.atan(height * along / (across * math.sqrt(edge + along * along)))
            total += half * (exact - solid_angle)
            residue -= half
        total += residue * (math.atan(along / across) - angle)
    return (0.5 / PEAK * whole - total) / _bell(along * along)
