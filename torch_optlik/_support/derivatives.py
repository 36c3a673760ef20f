"""Functions whose derivatives autograd would find too slowly, or wrongly."""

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
    """Whether the next steps may depend on its values, which `vmap` forbids as a graph does."""
    return may_read_back(tensor) and not is_transformed()


def is_plain_autograd() -> bool:
    """Shortcuts serve nothing else. A custom `jvp` would silently give 0 when it is nested."""
    return not is_traced() and not is_transformed()


class _ThoroughOnDemand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, thorough: _Function, *inputs: Tensor) -> Tensor:
        ctx.thorough = thorough
        ctx.save_for_backward(*inputs)
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if not torch.is_grad_enabled():  # it is enabled here only by create_graph=True
            return gradient, None, *[None] * len(inputs)
        # Views, so that each derivative is partial even if one input came from another.
        inputs = [t.view_as(t) for t in inputs]
        wanted = [t for t in inputs if t.requires_grad]
        found = iter(
            torch.autograd.grad(ctx.thorough(*inputs), wanted, gradient, create_graph=True)
        )
        return None, None, *(next(found) if t.requires_grad else None for t in inputs)


def quick_or_thorough(quick: _Function, thorough: _Function, *inputs: Tensor) -> Tensor:
    """Of two forms of one function. `quick` need only be right in its first derivatives.

    An ordinary backward pass goes through `quick`. One that will be differentiated again calls
    `thorough` at that time, and so does everything that is not plain autograd.
    """
    if not is_plain_autograd():
        return thorough(*inputs)
    value = quick(*inputs)
    return _ThoroughOnDemand.apply(value, thorough, *inputs) if value.requires_grad else value


class _FirstOrderOnly(torch.autograd.Function):
    """It passes `value` on. Its gradient goes through it once more, tied to `point`, to raise."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, point: Tensor, subject: str, is_gradient: bool) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str, bool], output: Tensor) -> None:
        _, point, ctx.subject, ctx.is_gradient = inputs
        ctx.save_for_backward(point)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        if ctx.is_gradient:
            raise NotImplementedError(f"second derivatives of {ctx.subject} are not implemented")
        guarded = _FirstOrderOnly.apply(gradient, *ctx.saved_tensors, ctx.subject, True)
        return guarded, None, None, None


def first_order_only(point: Tensor, subject: str) -> Tensor:
    """The identity, except that differentiating twice through it raises.

    `once_differentiable` would not do: it stays silent when the incoming gradient is a constant.
    """
    is_needless = is_traced() or not (point.requires_grad or is_transformed())
    return point if is_needless else _FirstOrderOnly.apply(point, point, subject, False)
