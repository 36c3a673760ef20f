"""Help for functions whose derivatives autograd would find too slowly, or wrongly.

*Plain autograd* is an eager forward pass and its backward pass: no compiler, exporter, `torch.func`
transform or forward mode. Only there does the package take shortcuts with hand-written gradients.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .numerics import is_traced, may_read_back

_Function = Callable[..., Tensor]


def is_transformed() -> bool:
    """Say if `torch.func` or forward-mode differentiation is at work.

    torch tells that only by private names. If a release drops one, the answer is yes, which costs
    the shortcuts of an ordinary backward pass but keeps every result right.
    """
    try:
        return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    except AttributeError:
        return True


def may_branch(tensor: Tensor) -> bool:
    """Say if Python code may branch on the tensor's values. A graph and `vmap` both forbid it."""
    return may_read_back(tensor) and not is_transformed()


def is_plain_autograd() -> bool:
    """Say if a hand-written backward pass may be used.

    Serving forward mode too would take a custom `jvp`, which silently gives 0 when it is nested.
    """
    return not is_traced() and not is_transformed()


def quick_or_thorough(quick: _Function, thorough: _Function, *inputs: Tensor) -> Tensor:
    """Call one of two forms of a function. `quick` need only be right in its first derivatives.

    An ordinary backward pass goes through `quick`. One that will be differentiated again calls
    `thorough` at that time, and so does everything that is not plain autograd.
    """
    if not is_plain_autograd():
        return thorough(*inputs)
    value = quick(*inputs)
    if not value.requires_grad:
        return value
    return _ThoroughOnDemand.apply(value, thorough, *inputs)


class _ThoroughOnDemand(torch.autograd.Function):
    """Passes the quick form's value on, and chooses between the two forms in the backward pass."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, thorough: _Function, *inputs: Tensor) -> Tensor:
        ctx.thorough = thorough
        ctx.save_for_backward(*inputs)
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        # In a backward pass, only create_graph=True enables gradients.
        if not torch.is_grad_enabled():
            return gradient, None, *(None for _ in inputs)
        # Views make each derivative a partial one, even if one input was computed from another.
        inputs = [tensor.view_as(tensor) for tensor in inputs]
        wanted = [tensor for tensor in inputs if tensor.requires_grad]
        value = ctx.thorough(*inputs)
        found = iter(torch.autograd.grad(value, wanted, gradient, create_graph=True))
        return None, None, *(next(found) if tensor.requires_grad else None for tensor in inputs)


def first_order_only(point: Tensor, subject: str) -> Tensor:
    """Return `point`, marked so that a second derivative through it raises and names `subject`.

    `once_differentiable` would not do: it stays silent when the incoming gradient is a constant.
    """
    if is_traced() or not (point.requires_grad or is_transformed()):
        return point
    return _FirstOrderOnly.apply(point, point, subject, False)


class _FirstOrderOnly(torch.autograd.Function):
    """Passes a value on, and raises if its gradient is differentiated.

    The backward pass sends the gradient through this function once more, with `is_gradient` set.
    That call takes `point` too, so that it is recorded even if the gradient is a constant.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, point: Tensor, subject: str, is_gradient: bool) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str, bool], output: Tensor) -> None:
        _, point, subject, is_gradient = inputs
        ctx.subject = subject
        ctx.is_gradient = is_gradient
        ctx.save_for_backward(point)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        if ctx.is_gradient:
            raise NotImplementedError(f"second derivatives of {ctx.subject} are not implemented")
        (point,) = ctx.saved_tensors
        guarded = _FirstOrderOnly.apply(gradient, point, ctx.subject, True)
        return guarded, None, None, None
