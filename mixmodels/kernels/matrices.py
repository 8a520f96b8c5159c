"""Small dense matrices by plain loops. At these sizes a call to LAPACK costs more than its work."""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf
from mixmodels.kernels.failures import PIVOT_TOLERANCE

# Where several pivots are all rounding, each magnifies the next one's error. Enlarging the diagonal
# by this share, some thousands of roundings, prevents that.
_JITTER = 1e-12


@leaf
def factor_in_place(matrix: Array) -> bool:
    """Overwrite with the lower Cholesky factor, and say whether it was positive definite.

    A pivot that only rounding has spoilt is raised to rounding level. Any other failure makes the
    diagonal NaN from there on, so the last entry shows whether the factor can be used.
    """
    definite = True
    for i in range(len(matrix)):
        diagonal = pivot = matrix[i, i]
        for j in range(i):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            value /= matrix[j, j]
            matrix[i, j], matrix[j, i] = value, 0.0
            pivot -= value * value
        definite &= 0.0 < pivot < math.inf
        if -PIVOT_TOLERANCE * diagonal <= pivot < math.inf:
            matrix[i, i] = math.sqrt(max(pivot, 1e-15 * diagonal, 1e-300))
        else:
            matrix[i, i] = math.nan
    return definite


@inner
def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix that is positive definite but for rounding. That of any other
    ends in NaN."""
    factor = matrix.copy()
    if not factor_in_place(factor):
        copy_matrix(matrix, factor)
        for i in range(len(factor)):
            factor[i, i] *= 1.0 + _JITTER
        factor_in_place(factor)
    return factor


@inner
def invert_lower(lower: Array) -> Array:
    size = len(lower)
    result = np.zeros((size, size))
    for i in range(size):
        reciprocal = 1.0 / lower[i, i]
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value -= lower[i, k] * result[k, j]
            result[i, j] = value * reciprocal
        result[i, i] = reciprocal
    return result


@inner
def multiply_lower(left: Array, right: Array) -> Array:
    size = len(left)
    result = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            value = 0.0
            for k in range(j, i + 1):
                value += left[i, k] * right[k, j]
            result[i, j] = value
    return result


@inner
def square(lower: Array) -> Array:
    """L L' for a lower triangular L."""
    size = len(lower)
    result = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            value = 0.0
            for k in range(j + 1):
                value += lower[i, k] * lower[j, k]
            result[i, j] = result[j, i] = value
    return result


@inner
def gram(lower: Array) -> Array:
    """L' L for a lower triangular L."""
    size = len(lower)
    result = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            value = 0.0
            for k in range(i, size):
                value += lower[k, i] * lower[k, j]
            result[i, j] = result[j, i] = value
    return result


@inner
def inverse(matrix: Array) -> Array:
    return gram(invert_lower(cholesky(matrix)))


@inner
def log_determinant(matrix: Array) -> float:
    factor = cholesky(matrix)
    total = 0.0
    for i in range(len(factor)):
        total += 2.0 * math.log(factor[i, i])
    return total


@leaf
def copy_matrix(source: Array, target: Array) -> None:
    """`target[:] = source`, which takes Numba seconds to compile."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner
def above_floor(cov: Array, floor: Array) -> bool:
    excess = cov.copy()
    for i in range(len(cov)):
        excess[i, i] -= floor[i]
    return factor_in_place(excess)


@inner
def solve_and_perturb(precision: Array, pull: Array, noise: Array) -> Array:
    """A normal's mean inv(precision) pull, moved by standard normal `noise` to make a draw."""
    size = len(pull)
    factor = cholesky(precision)
    result = np.zeros(size)
    for i in range(size):
        value = pull[i]
        for j in range(i):
            value -= factor[i, j] * result[j]
        result[i] = value / factor[i, i]
    for i in range(size - 1, -1, -1):
        value = result[i] + noise[i]
        for j in range(i + 1, size):
            value -= factor[j, i] * result[j]
        result[i] = value / factor[i, i]
    return result


@kernel
def cholesky_each(cov: Array) -> Array:
    """Unlike LAPACK's, these factors exist for a matrix that rounding has left indefinite."""
    factors = cov.copy()
    for k in range(len(cov)):
        copy_matrix(cholesky(cov[k]), factors[k])
    return factors


@inner
def standard_normals(rows: int, columns: int, rng: np.random.Generator) -> Array:
    noise = np.zeros((rows, columns))
    for i in range(rows):
        for j in range(columns):
            noise[i, j] = rng.standard_normal()
    return noise
