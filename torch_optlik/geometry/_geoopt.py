"""The one place that imports geoopt, on a torch with or without TorchScript.

geoopt 0.5 calls `torch.jit.script` when it is imported, and again at the first use of each of its
matrix functions. torch 2.16 no longer has that function. geoopt's code is ordinary Python, so it
runs just as well unscripted.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.numerics import from_spectrum

__all__ = ["SymmetricPositiveDefinite"]


def _unscripted_matrix_function(
    function: Callable[..., Tensor], **options: Any
) -> Callable[[Tensor], Tensor]:
    """Return a function that applies `function` to the eigenvalues of symmetric matrices."""

    def apply(matrix: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix, "U")
        return from_spectrum(function(values, **options), vectors)

    return apply


def _import_without_torchscript() -> None:
    """Import geoopt, and replace its only later call of `torch.jit.script`.

    The stand-in lasts for the import alone, since other packages ask whether TorchScript exists.
    """
    vars(torch.jit)["script"] = lambda function: function
    try:
        from geoopt.linalg import batch_linalg
    finally:
        del vars(torch.jit)["script"]
    batch_linalg._sym_funcm_impl = _unscripted_matrix_function


if not hasattr(torch.jit, "script"):
    _import_without_torchscript()

with warnings.catch_warnings():
    # A torch that still has TorchScript warns of its end, and our users can do nothing about that.
    warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
    from geoopt import SymmetricPositiveDefinite
