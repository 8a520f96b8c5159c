"""An order of the variables, and an exponential tilt, that make an orthant's integrand flat.

`lattice` draws each variable from its truncated conditional given the earlier ones. That is
importance sampling, and it is most accurate when the weights vary little. They vary less if the
tightest limits come first (Gibson, Glasbey and Elston 1994), and if each proposal's mean is shifted
towards the region that the later limits allow. That shift is the tilt (Botev 2017).
"""

import math

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import leaf
from mixmodels.kernels.normal import inverse_mills, positive_part
from mixmodels.kernels.orthant.slices import EPSILON

# Full Newton steps nearly always converge in ten. After this many, shorter steps are taken, which
# are slower but break the rare cycle.
_FULL_STEPS = 20
_SHORT_STEP = 0.2
# This bounds the time. Any tilt is valid, so stopping early costs only accuracy.
_MAX_STEPS = 200
# Convergence is quadratic, so a relative step this small leaves an error near rounding.
_LAST_STEP = 1e-6

# The workspace holds the Jacobian, and then these three rows.
TILT_ROWS = 3
_LIMIT = -3  # each variable's tilted conditional limit
_MILLS = -2  # the inverse Mills ratio there, which `_newton_step` divides by the conditional sd
_VARIANCE = -1  # the variance of a unit normal that is truncated at that limit


@leaf
def order_variables(mean: Array, cov: Array, order: Array, factor: Array, expected: Array) -> None:
    """Fill `order`, tightest limit first, and the Cholesky `factor` of `cov` in that order.

    Each limit is judged with the earlier variables at their truncated means (Gibson, Glasbey and
    Elston 1994). `expected` (d,) is scratch space for the conditional means.
    """
    size = len(mean)
    for i in range(size):
        order[i] = i
        expected[i] = mean[i]
        factor[i, i] = cov[i, i]  # the conditional variance, until the variable is placed
    for i in range(size):
        chosen = i
        tightest = math.inf
        for j in range(i, size):
            factor[j, j] = max(factor[j, j], EPSILON * cov[order[j], order[j]])
            limit = expected[j] / math.sqrt(factor[j, j])
            if limit < tightest:
                chosen = j
                tightest = limit

        # Swap the chosen variable into place i.
        order[i], order[chosen] = order[chosen], order[i]
        expected[i], expected[chosen] = expected[chosen], expected[i]
        factor[i, i], factor[chosen, chosen] = factor[chosen, chosen], factor[i, i]
        for k in range(i):
            factor[i, k], factor[chosen, k] = factor[chosen, k], factor[i, k]

        # Compute column i of the factor, and condition the later variables on this one.
        factor[i, i] = math.sqrt(factor[i, i])
        truncated_mean = inverse_mills(tightest)
        for j in range(i + 1, size):
            value = cov[order[j], order[i]]
            for k in range(i):
                value -= factor[j, k] * factor[i, k]
            factor[j, i] = value / factor[i, i]
            factor[j, j] -= factor[j, i] ** 2
            expected[j] += factor[j, i] * truncated_mean


@leaf
def _newton_step(
    mean: Array, cov: Array, order: Array, factor: Array, work: Array, step: Array
) -> None:
    """Fill `step` with Newton's step for the equations of `minimax_tilt`."""
    size = len(step)
    # Put the equations' residuals in `step`, and their Jacobian in `work`.
    for i in range(size):
        _, excess, work[_VARIANCE, i] = positive_part(work[_LIMIT, i])
        work[_MILLS, i] = inverse_mills(work[_LIMIT, i]) / factor[i, i]
        step[i] = mean[order[i]] - factor[i, i] * excess
    for i in range(size):
        for j in range(size):
            step[i] += cov[order[i], order[j]] * work[_MILLS, j]
            work[i, j] = cov[order[i], order[j]] * (1.0 - work[_VARIANCE, j]) / factor[j, j]
        work[i, i] += factor[i, i] * work[_VARIANCE, i]

    # Solve by Gaussian elimination. The Jacobian is positive definite up to a scaling, so it needs
    # no pivoting.
    for i in range(size):
        for j in range(i + 1, size):
            ratio = work[j, i] / work[i, i]
            step[j] -= ratio * step[i]
            for k in range(i + 1, size):
                work[j, k] -= ratio * work[i, k]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            step[i] -= work[i, j] * step[j]
        step[i] /= work[i, i]


@leaf
def minimax_tilt(
    mean: Array, cov: Array, order: Array, factor: Array, work: Array, tilt: Array
) -> None:
    """Fill `tilt` with Botev's (2017) shifts of the whitened variables.

    His 2d equations are reduced to d, in the tilted conditional limits t. With s the factor's
    diagonal and m the inverse Mills ratio, they read s (t + m(t)) = mean + cov (m(t) / s).
    Newton's method solves them, without a line search, which crawls when `cov` is nearly
    singular. `work` has shape (d + TILT_ROWS, d).
    """
    size = len(mean)
    # Start from no tilt, with each earlier variable at its truncated mean.
    for i in range(size):
        limit = mean[order[i]]
        for j in range(i):
            limit += factor[i, j] * work[_MILLS, j]
        work[_LIMIT, i] = limit / factor[i, i]
        work[_MILLS, i] = inverse_mills(work[_LIMIT, i])
    step = tilt  # the array is free until the end
    for iteration in range(_MAX_STEPS):
        _newton_step(mean, cov, order, factor, work, step)
        moving = False
        for i in range(size):
            work[_LIMIT, i] += step[i] if iteration < _FULL_STEPS else _SHORT_STEP * step[i]
            moving = moving or abs(step[i]) > _LAST_STEP * (1.0 + abs(work[_LIMIT, i]))
        if not moving:
            break
    for i in range(size):
        tilt[i] = 0.0
        for j in range(i + 1, size):
            tilt[i] += factor[j, i] * inverse_mills(work[_LIMIT, j]) / factor[j, j]
