"""Whitening, exponentials and logarithms of symmetric matrices, with safe gradients."""

import math

import torch
from torch import Tensor

from .decompositions import eigh, invert_lower, narrowed, solve_lower, svd, widened
from .derivatives import first_order_only
from .numerics import from_spectrum, symmetrise


def whiten(matrix: Tensor, factor: Tensor) -> Tensor:
    half = solve_lower(factor, matrix)
    return symmetrise(solve_lower(factor, half.mT))


def unwhiten(matrix: Tensor, factor: Tensor) -> Tensor:
    return symmetrise(factor @ matrix @ factor.mT)


def sym_exp(matrix: Tensor) -> Tensor:
    logs, vectors = eigh(matrix.detach())
    return _with_derivative(from_spectrum(logs.exp(), vectors), matrix, logs, vectors, power=1)


def relative_log(factor: Tensor, center_factor: Tensor) -> Tensor:
    """The logarithm of a whitened covariance. The SVD of a root keeps its small eigenvalues."""
    root = solve_lower(center_factor, factor)
    vectors, singular, _ = svd(root.detach())
    logs = 2 * singular.log()
    return _with_derivative(from_spectrum(logs, vectors), root @ root.mT, logs, vectors, power=-1)


def whitened_log(matrix: Tensor, center_factor: Tensor) -> Tensor:
    """`relative_log` from the covariance itself. It is quicker, and float64 keeps the digits."""
    inverse = invert_lower(widened(center_factor))
    values, vectors = torch.linalg.eigh(inverse @ widened(matrix.detach()) @ inverse.mT)
    wide = values.clamp(min=1e-16 * values[..., -1:]).log(), vectors, inverse
    logs, vectors, inverse = (narrowed(part, matrix.dtype, matrix.device) for part in wide)
    return _with_derivative(from_spectrum(logs, vectors), matrix, logs, vectors, -1, inverse)


def _with_derivative(
    value: Tensor,
    matrix: Tensor,
    logs: Tensor,
    vectors: Tensor,
    power: int,
    whitener: Tensor | None = None,
) -> Tensor:
    """Give exp (power 1) or log (power -1) of a matrix its Daleckii-Krein derivative.

    Autograd would differentiate the eigenvectors, which gives NaN at repeated eigenvalues.
    """
    matrix = first_order_only(matrix, "the Fisher-Rao geometry")
    if not torch.is_grad_enabled():
        return value
    row, column = logs.unsqueeze(-1), logs.unsqueeze(-2)
    gap = (row - column).abs().clamp(min=math.sqrt(torch.finfo(logs.dtype).tiny))
    divided_difference = torch.maximum(row, column).exp() * -(-gap).expm1() / gap
    basis = vectors if whitener is None else whitener.mT @ vectors
    change = basis.mT @ (matrix - matrix.detach()) @ basis
    return value + vectors @ (change * divided_difference**power) @ vectors.mT
