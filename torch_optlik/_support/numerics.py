"""Root finding and differentiation helpers that survive tracing, vmap and the meta device."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

SQRT2 = math.sqrt(2)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_traced() -> bool:
    """Whether a compiler or an exporter is recording the operations."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_recorded() -> bool:
    """Whether autograd, in either mode, or a tracer records the operations.

    If not, they may work in place and skip what only derivatives need. Forward mode runs even under
    `no_grad` and has no public flag; should its private one go, the answer errs on the safe side.
    """
    return torch.is_grad_enabled() or is_traced() or getattr(forward_ad, "_current_level", 0) >= 0


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """Factorisations and roots need float32 at least."""
    return torch.float64 if torch.float64 in [t.dtype for t in tensors] else torch.float32


def as_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`Tensor.to` costs as much as a small operation even when it has nothing to do."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    kind = device.type
    if kind in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def ignores_autocast(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Turn autocast off on the device of the function's first tensor."""

    @wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        devices = (value.device for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
        with without_autocast(next(devices, torch.device("cpu"))):
            return function(*args, **kwargs)

    return wrapper


def log1p(x: Tensor) -> Tensor:
    """log(1 + x). ONNX would round the sum, so a traced graph adds back what rounding took."""
    if not is_traced():
        return x.log1p()
    rounded = 1 + x
    return rounded.log() + (x - (rounded - 1)) / rounded


def diagonal(covariance: Tensor) -> Tensor:
    """A view (G, n) of the variances in matrices (G, n, n), or in diagonals (G, n)."""
    return covariance if covariance.ndim == 2 else covariance.diagonal(dim1=-2, dim2=-1)


def per_group(values: Tensor, covariance: Tensor) -> Tensor:
    """Shape one value for each group to broadcast against its covariance."""
    return values.reshape(-1, *[1] * (covariance.ndim - 1))


def symmetrise(matrix: Tensor) -> Tensor:
    return matrix / 2 + matrix.mT / 2


def from_spectrum(values: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def bisect(
    increasing: Callable[[Tensor], Tensor], middle: Tensor, half_width: float, steps: int
) -> Tensor:
    """Approach the root in middle ± half_width, or the nearer end if there is none."""
    for _ in range(steps):
        half_width /= 2
        middle = torch.add(middle, increasing(middle).sign(), alpha=-half_width)
    return middle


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
