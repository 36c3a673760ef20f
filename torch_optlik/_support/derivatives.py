"""Functions whose derivatives autograd would find too slowly, or wrongly."""

from typing import Any

import torch
from torch import Tensor

from .numerics import is_traced


class _Gram(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor) -> Tensor:
        return rows @ rows.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return (gradient + gradient.mT) @ ctx.saved_tensors[0]

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        half = tangent @ ctx.saved_tensors[0].mT
        return half + half.mT


def gram(rows: Tensor) -> Tensor:
    """rows rowsᵀ. Autograd's own backward pass would take two products, and add them crosswise."""
    return rows @ rows.mT if is_traced() else _Gram.apply(rows)


class _RefuseDerivative(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, point: Tensor, subject: str) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.subject = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        raise NotImplementedError(f"second derivatives of {ctx.subject} are not implemented")


class _FirstOrderOnly(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(point: Tensor, subject: str) -> Tensor:
        return point.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.subject = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _RefuseDerivative.apply(gradient, ctx.saved_tensors[0], ctx.subject), None


def first_order_only(point: Tensor, subject: str) -> Tensor:
    """The identity, except that differentiating twice through it raises.

    `once_differentiable` would not do: it stays silent when the incoming gradient is a constant.
    """
    return point if is_traced() else _FirstOrderOnly.apply(point, subject)
