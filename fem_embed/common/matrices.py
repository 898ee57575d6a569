"""Small helpers on conductivity matrices."""

import math

import numpy as np
from numpy.typing import ArrayLike

from . import Array


def ball_volume(dim: int) -> float:
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)


def relative_error(value: ArrayLike, reference: ArrayLike) -> float:
    """Largest entry of the difference over largest entry of the reference."""
    difference = float(np.abs(np.subtract(value, reference)).max())
    scale = float(np.abs(reference).max())
    return difference / scale if scale else (math.inf if difference else 0.0)


def symmetric(matrix: Array) -> Array:
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2


def positive_part(matrix: Array) -> Array:
    """Without the negative eigenvalues of its symmetric part."""
    values, vectors = np.linalg.eigh(symmetric(matrix))
    return symmetric((vectors * np.maximum(values, 0)) @ vectors.T)


def projection_onto(vectors: Array) -> Array:
    """The orthogonal projection onto the span of the rows, with exact zeros and ones."""
    _, sizes, axes = np.linalg.svd(np.vstack([vectors, np.zeros(vectors.shape[1])]), False)
    basis = axes[sizes > 1e-12 * sizes[0]]
    result = basis.T @ basis
    return np.where(np.abs(result - result.round()) < 1e-14, result.round() + 0.0, result)


def power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def geometric_mean(matrix: Array) -> float:
    """det^(1/d), free of overflow."""
    return float(np.exp(np.log(np.linalg.eigvalsh(matrix)).mean()))


def spread(A: Array, other: Array) -> float:
    """`contrast` for two positive definite matrices."""
    return float(contrast(A[None], other[None])[0])


def strengths(tensors: Array) -> Array:
    """Mean eigenvalue of each tensor: 0 for a pore, infinity for a perfect conductor."""
    return np.diagonal(tensors, axis1=-2, axis2=-1).mean(axis=-1)


def is_ordinary(tensors: Array) -> Array:
    """Neither a pore nor a perfect conductor."""
    strength = strengths(tensors)
    return (strength > 0) & np.isfinite(strength)


def eigenvalues(tensors: Array) -> Array:
    """Ascending eigenvalues of a stack that may hold pores and perfect conductors."""
    result = np.diagonal(tensors, axis1=-2, axis2=-1).copy()
    ordinary = is_ordinary(tensors)
    result[ordinary] = np.linalg.eigvalsh(tensors[ordinary])
    return result


def contrast(first: Array, second: Array) -> Array:
    """The largest factor by which two tensors differ in any direction; stacks broadcast."""
    first, second = np.broadcast_arrays(first, second)
    ordinary = is_ordinary(first) & is_ordinary(second)
    result = np.where(strengths(first) == strengths(second), 1.0, np.inf)
    # Scaled apart from the rest, so that no ratio overflows.
    sizes = [strengths(each[ordinary]) for each in (first, second)]
    inverse = np.linalg.inv(np.linalg.cholesky(first[ordinary] / sizes[0][:, None, None]))
    unit = second[ordinary] / sizes[1][:, None, None]
    ratios = np.linalg.eigvalsh(inverse @ unit @ np.swapaxes(inverse, -1, -2))
    logarithms = np.log(np.maximum(ratios, 1e-300)) + (np.log(sizes[1]) - np.log(sizes[0]))[:, None]
    result[ordinary] = np.exp(np.minimum(np.abs(logarithms).max(axis=1), 700))
    return result


def dual_tensors(tensors: Array) -> Array:
    """a / det a for 2D tensors. Pores and perfect conductors change places."""
    stack = tensors.reshape(-1, 2, 2)
    strength, ordinary = strengths(stack), is_ordinary(stack)
    result = np.zeros_like(stack)
    unit = stack[ordinary] / strength[ordinary, None, None]
    determinant = unit[:, 0, 0] * unit[:, 1, 1] - unit[:, 0, 1] ** 2
    result[ordinary] = unit / (determinant * strength[ordinary])[:, None, None]
    result[strength == 0] = np.diag([np.inf, np.inf])
    return result.reshape(tensors.shape)


def dots(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)


def scalars_if_isotropic(tensors: Array) -> Array:
    """A stack (n, d, d) as (n,), if all are multiples of I. Those may be 0 or infinite."""
    return tensors[:, 0, 0] if is_scalar(tensors[is_ordinary(tensors)]) else tensors


def is_scalar(tensors: Array) -> bool:
    return bool((tensors == tensors[..., :1, :1] * np.eye(tensors.shape[-1])).all())
