"""Normal mass in the shadow that a side of an orthant casts away from the origin.

After whitening, an orthant is a cone. Its probability is 1 or 0, as it holds the origin or not,
less the signed shadows of its faces. This is Owen's (1956) decomposition in two dimensions and
Steck's (1958) in three. Their T and S functions run from the foot of a perpendicular to the
vertex; the integrals here are the complements, from the vertex outwards, divided by the density
at the vertex. They neither cancel nor underflow in the tail.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import leaf
from mixmodels.kernels.normal import PEAK, mills

FAR_NODES = 12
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
    roots, masses = np.polynomial.legendre.leggauss(100)
    roots = 4.5 * (roots + 1.0)
    masses = masses * roots * np.exp(-0.5 * roots**2)
    variable = (1.0 + roots**2) ** -0.25
    powers = np.polynomial.chebyshev.chebvander(2.0 * variable - 1.0, FAR_NODES - 1)
    basis = np.linalg.qr(np.sqrt(masses)[:, None] * powers)[0]
    nodes, vectors = np.linalg.eigh(basis.T * variable @ basis)
    return nodes**-4.0 - 1.0, vectors[0] ** 2


_FAR_STEPS, _FAR_WEIGHTS = _outward_rule()
# Half of a symmetric rule integrates an even function over (0, 1).
_NEAR_STEPS, _NEAR_WEIGHTS = (half[6:].copy() for half in np.polynomial.legendre.leggauss(12))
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
    """The density at one squared distance over that at the least, or 0 if it cannot matter."""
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
    """Shadow of the half-line (height, y > along), over the density at its end.

    That is the integral over y > along of exp((along² - y²) / 2) height / (height² + y²),
    for height > 0 and along >= 0.
    """
    total = 0.0
    if along >= FAR:
        for node in range(FAR_NODES):
            square = along * along + _FAR_STEPS[node]
            total += _FAR_WEIGHTS[node] / ((height * height + square) * math.sqrt(square))
        return height * total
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
    """The factor that all outward integrals from a vertex at this squared distance share."""
    for node in range(FAR_NODES):
        radius = math.sqrt(vertex + _FAR_STEPS[node])
        radial[node] = mills(radius) / radius


@leaf
def far_cone(height: float, across: float, along: float, radial: Array) -> tuple[float, float]:
    """Shadow of a wedge lifted to a plane at `height`, and `wedge(across, along)` itself.

    The first is the integral over z > along of height across / (across² + z²) cdf(-r) / r,
    with r² = height² + across² + z², over pdf(r) at z = along. It needs along >= FAR.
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
    edge = height * height + across * across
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
        residue = mills(height) * math.exp(0.5 * across * across)
        if edge < _CLEARANCE**2:
            # cdf(-r) / r is 1 / (2 r) plus an entire function, and 1 / r gives a solid angle.
            half = 0.5 / PEAK * math.exp(0.5 * edge)
            exact = math.atan(height * along / (across * math.sqrt(edge + along * along)))
            total += half * (exact - solid_angle)
            residue -= half
        total += residue * (math.atan(along / across) - angle)
    return (0.5 / PEAK * whole - total) / _bell(along * along)
