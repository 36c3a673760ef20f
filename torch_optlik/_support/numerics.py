"""Numerical helpers that survive tracing, vmap and the meta device."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

SQRT2 = math.sqrt(2)
_LEAST_ROWS = 256  # of a block

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_traced() -> bool:
    """Whether a compiler or an exporter is recording the operations."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def may_read_back(tensor: Tensor) -> bool:
    """Whether the next steps may depend on its values. In any recorded graph they may not."""
    if is_traced() or tensor.is_meta:
        return False
    try:
        return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    except RuntimeError:  # a build without CUDA captures nothing
        return True


def chunk_elements(like: Tensor) -> int:
    """How large a piece of work may be: within a CPU core's cache, or just within memory."""
    return 2**18 if like.is_cpu else 2**28


def row_blocks(x: Tensor, elements_per_row: int) -> Sequence[Tensor]:
    """About equal blocks of the rows (B, n), few enough to spread the fixed cost of each."""
    if is_traced() or x.shape[0] <= _LEAST_ROWS:
        return [x]
    size = max(chunk_elements(x) // elements_per_row, _LEAST_ROWS)
    count = round(len(x) / (min(size, 4096) if x.is_cpu else size))
    if count <= 1:
        return [x]
    # An odd multiple of 48 suits BLAS kernels, and avoids strides of 2ᵏ, which collide in cache.
    return x.split(48 * (math.ceil(len(x) / count / 48) | 1))


def product(matrix: Tensor, columns: Tensor, *shape: int) -> Tensor:
    """matrix @ columns, as (*shape, b). For one column, BLAS's vector product is twice as fast."""
    count = columns.shape[1]
    if not is_traced() and count == 1:
        return torch.mv(matrix, columns.squeeze(1)).view(*shape, 1)
    return torch.mm(matrix, columns).view(*shape, count)


def sum_of_squares(scratch: Tensor) -> Tensor:
    """(C, k, b) -> (C, b). It may overwrite `scratch`."""
    return (scratch * scratch if is_traced() or scratch.requires_grad else scratch.pow_(2)).sum(1)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """Factorisations and roots need float32 at least."""
    return torch.float64 if torch.float64 in [t.dtype for t in tensors] else torch.float32


def quick_dtype(elements: int) -> torch.dtype:
    """For a fit's well-scaled work, where much of it is worth the speed of float32."""
    return torch.float32 if elements > 2**16 else torch.float64


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    kind = device.type
    if kind in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


@contextmanager
def fitting_on_cpu() -> Iterator[None]:
    """Whatever the caller's default device, autocast and gradient modes are."""
    cpu = torch.device("cpu")
    default = nullcontext() if torch.empty(0).is_cpu else cpu  # it slows every call a little
    with torch.inference_mode(False), torch.no_grad(), default, without_autocast(cpu):
        yield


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


def unit_rows(rows: Tensor) -> Tensor:
    """Scaled to length 1, whatever their units. A row of zeros stays as it is."""
    largest = rows.detach().abs().amax(-1, keepdim=True)
    is_nonzero = largest > 0
    scaled = rows / torch.where(is_nonzero, largest, 1)
    squared_length = (scaled * scaled).sum(-1, keepdim=True)
    # A clamp at 1 would give a row with one nonzero entry a wrong gradient, from torch 2.14 on.
    return scaled * torch.where(is_nonzero, squared_length, 1).rsqrt()


def oblique_axis(n: int) -> Tensor:
    """A fixed direction (n,) in float64, along which distinct rows hardly ever tie."""
    return torch.arange(2, n + 2, dtype=torch.float64).sqrt().sin()


def runs(sorted_labels: Tensor) -> Iterator[tuple[int, slice]]:
    """Each label that occurs, with its rows."""
    labels, counts = sorted_labels.unique_consecutive(return_counts=True)
    stops = counts.cumsum(0).tolist()
    return zip(labels.tolist(), map(slice, [0, *stops], stops), strict=True)


def add_symmetric_product(total: Tensor, weighted: Tensor, rows: Tensor) -> None:
    """Add weightedᵀ rows. torch has no symmetric product, so take bands of it and mirror them."""
    count, n = rows.shape
    width = n if count < 256 else max(32, n // 8)  # for few rows, mirroring costs more
    for start in range(0, n, width):
        band, stop = slice(start, start + width), start + width
        total[band, :stop].addmm_(weighted[:, band].T, rows[:, :stop])
        if start:
            total[:start, band] = total[band, :start].T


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
