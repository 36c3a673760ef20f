"""Whitening, exponentials and logarithms of symmetric matrices, with safe gradients.

A `factor` is the lower Cholesky factor L of a covariance. To *whiten* a matrix M by it is to take
L⁻¹ M L⁻ᵀ, which turns that covariance itself into the identity.
"""

import math

import torch
from torch import Tensor

from .decompositions import eigh, invert_lower, narrowed, solve_lower, svd, widened
from .derivatives import first_order_only
from .numerics import from_spectrum, symmetrise


def whiten(matrix: Tensor, factor: Tensor) -> Tensor:
    """Return L⁻¹ matrix L⁻ᵀ."""
    half = solve_lower(factor, matrix)
    return symmetrise(solve_lower(factor, half.mT))


def unwhiten(matrix: Tensor, factor: Tensor) -> Tensor:
    """Return L matrix Lᵀ."""
    return symmetrise(factor @ matrix @ factor.mT)


def sym_exp(matrix: Tensor) -> Tensor:
    """Return the exponential of symmetric matrices."""
    logs, vectors = eigh(matrix.detach())
    value = from_spectrum(logs.exp(), vectors)
    return _with_derivative(value, matrix, logs, vectors, power=1)


def relative_log(factor: Tensor, center_factor: Tensor) -> Tensor:
    """Return the logarithm of the covariance of `factor`, whitened by `center_factor`."""
    root = solve_lower(center_factor, factor)
    # The SVD of a root keeps small eigenvalues that the covariance itself would lose to rounding.
    vectors, singular_values, _ = svd(root.detach())
    logs = 2 * singular_values.log()
    value = from_spectrum(logs, vectors)
    return _with_derivative(value, root @ root.mT, logs, vectors, power=-1)


def whitened_log(matrix: Tensor, center_factor: Tensor) -> Tensor:
    """Return the logarithm of the covariance `matrix`, whitened by `center_factor`.

    This is quicker than `relative_log`, and keeps its digits by working in float64.
    """
    whitener = invert_lower(widened(center_factor))
    values, vectors = torch.linalg.eigh(whitener @ widened(matrix.detach()) @ whitener.mT)
    logs = values.clamp(min=1e-16 * values[..., -1:]).log()
    logs = narrowed(logs, matrix.dtype, matrix.device)
    vectors = narrowed(vectors, matrix.dtype, matrix.device)
    whitener = narrowed(whitener, matrix.dtype, matrix.device)
    value = from_spectrum(logs, vectors)
    return _with_derivative(value, matrix, logs, vectors, power=-1, whitener=whitener)


def _with_derivative(
    value: Tensor,
    matrix: Tensor,
    logs: Tensor,
    vectors: Tensor,
    power: int,
    whitener: Tensor | None = None,
) -> Tensor:
    """Return `value`, with the first derivative of a matrix exponential or logarithm attached.

    Autograd would differentiate the eigenvectors, which gives NaN at repeated eigenvalues. The
    Daleckii-Krein formula needs only divided differences of the eigenvalues.

    Args:
        value: the exponential or the logarithm, without a gradient.
        matrix: the argument, to which the gradient goes.
        logs, vectors: the eigenvalues and eigenvectors of whichever of those two is the logarithm.
        power: 1 for the exponential, or -1 for the logarithm, whose differences are the inverses.
        whitener: L⁻¹, if `matrix` was whitened before the function was applied.
    """
    matrix = first_order_only(matrix, "the Fisher-Rao geometry")
    if not torch.is_grad_enabled():
        return value
    row = logs.unsqueeze(-1)
    column = logs.unsqueeze(-2)
    gap = (row - column).abs().clamp(min=math.sqrt(torch.finfo(logs.dtype).tiny))
    divided_difference = torch.maximum(row, column).exp() * -(-gap).expm1() / gap
    basis = vectors if whitener is None else whitener.mT @ vectors
    # This change is zero, and serves only to carry the gradient.
    change = basis.mT @ (matrix - matrix.detach()) @ basis
    return value + vectors @ (change * divided_difference**power) @ vectors.mT
