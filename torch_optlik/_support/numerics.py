"""Numerical helpers that survive tracing, vmap and the meta device."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

SQRT2 = math.sqrt(2)
_LEAST_ROWS = 256  # A smaller block of rows would not be worth its fixed cost.
_MOST_ROWS_ON_CPU = 4096  # A larger block would not stay in the cache, however narrow its rows.

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_traced() -> bool:
    """Say if a compiler or an exporter is recording the operations."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def may_read_back(tensor: Tensor) -> bool:
    """Say if the tensor's values can be read. In a traced or a captured graph they cannot."""
    if is_traced() or tensor.is_meta:
        return False
    try:
        return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())
    except RuntimeError:  # A build without CUDA captures nothing.
        return True


def chunk_elements(like: Tensor) -> int:
    """Return how many elements a piece of work may have, on the device of `like`.

    On the CPU it should fit in a core's cache. On another device it need only fit in memory.
    """
    return 2**18 if like.is_cpu else 2**28


def row_blocks(x: Tensor, elements_per_row: int) -> Sequence[Tensor]:
    """Split the rows (B, n) into about equal blocks, of about `chunk_elements` of work each."""
    if is_traced() or x.shape[0] <= _LEAST_ROWS:
        return [x]
    size = max(chunk_elements(x) // elements_per_row, _LEAST_ROWS)
    if x.is_cpu:
        size = min(size, _MOST_ROWS_ON_CPU)
    count = round(len(x) / size)
    if count <= 1:
        return [x]
    # An odd multiple of 48 suits BLAS kernels, and avoids strides of 2ᵏ, which collide in cache.
    odd = math.ceil(len(x) / count / 48) | 1
    return x.split(48 * odd)


def product(matrix: Tensor, columns: Tensor, *shape: int) -> Tensor:
    """Return matrix @ columns for b columns, in the shape (*shape, b)."""
    count = columns.shape[1]
    if not is_traced() and count == 1:  # BLAS's product with a vector is twice as fast.
        return torch.mv(matrix, columns.squeeze(1)).view(*shape, 1)
    return torch.mm(matrix, columns).view(*shape, count)


def sum_of_squares(scratch: Tensor) -> Tensor:
    """Return the sums of squares (C, b) of `scratch` (C, k, b), which may be overwritten."""
    if is_traced() or scratch.requires_grad:
        return (scratch * scratch).sum(1)
    return scratch.pow_(2).sum(1)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """Return float64 if any tensor has it, or else float32, which factorisations and roots need."""
    return torch.float64 if torch.float64 in [t.dtype for t in tensors] else torch.float32


def quick_dtype(elements: int) -> torch.dtype:
    """Return the dtype for a fit's well-scaled work: float32 if there is enough to gain by it."""
    return torch.float32 if elements > 2**16 else torch.float64


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which autocast is off on this device. It is free if autocast was off."""
    kind = device.type
    if kind in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


@contextmanager
def fitting_on_cpu() -> Iterator[None]:
    """Make new tensors on the CPU, without gradients, autocast or inference mode."""
    cpu = torch.device("cpu")
    # A device's context slows every call a little, so it is entered only if it is needed.
    default_device = nullcontext() if torch.empty(0).is_cpu else cpu
    with torch.inference_mode(False), torch.no_grad(), default_device, without_autocast(cpu):
        yield


def ignores_autocast(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function so that autocast is off on the device of its first tensor."""

    @wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        devices = (value.device for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
        with without_autocast(next(devices, torch.device("cpu"))):
            return function(*args, **kwargs)

    return wrapper


def log1p(x: Tensor) -> Tensor:
    """Return log(1 + x), with its digits for a small x even after an export to ONNX."""
    if not is_traced():
        return x.log1p()
    # ONNX would round the sum, so a traced graph adds back what the rounding took.
    rounded = 1 + x
    return rounded.log() + (x - (rounded - 1)) / rounded


def unit_rows(rows: Tensor) -> Tensor:
    """Return the rows scaled to length 1, whatever their units. A row of zeros stays as it is."""
    # Dividing by the largest entry first keeps the squares from overflowing.
    largest = rows.detach().abs().amax(-1, keepdim=True)
    is_nonzero = largest > 0
    scaled = rows / torch.where(is_nonzero, largest, 1)
    squared_length = (scaled * scaled).sum(-1, keepdim=True)
    # A clamp at 1 would give a row with one nonzero entry a wrong gradient, from torch 2.14 on.
    return scaled * torch.where(is_nonzero, squared_length, 1).rsqrt()


def oblique_axis(n: int) -> Tensor:
    """Return a fixed direction (n,) along which distinct rows hardly ever tie.

    It is in float64 on the CPU, whatever the default device is.
    """
    return torch.arange(2, n + 2, dtype=torch.float64, device="cpu").sqrt().sin()


def runs(sorted_labels: Tensor) -> Iterator[tuple[int, slice]]:
    """Return each label that occurs, paired with the slice of its rows."""
    labels, counts = sorted_labels.unique_consecutive(return_counts=True)
    stops = counts.cumsum(0).tolist()
    starts = [0, *stops[:-1]]
    return zip(labels.tolist(), map(slice, starts, stops), strict=True)


def add_symmetric_product(total: Tensor, weighted: Tensor, rows: Tensor) -> None:
    """Add the symmetric product weightedᵀ rows to `total` (n, n), in place.

    torch has no symmetric product, so this computes the lower half in bands, and mirrors them.
    """
    count, n = rows.shape
    # For few rows, mirroring costs more than it saves, so one band covers the whole matrix.
    width = n if count < 256 else max(32, n // 8)
    for start in range(0, n, width):
        stop = start + width
        band = slice(start, stop)
        total[band, :stop].addmm_(weighted[:, band].T, rows[:, :stop])
        if start:
            total[:start, band] = total[band, :start].T


def symmetrise(matrix: Tensor) -> Tensor:
    """Return the symmetric part of matrices (..., n, n). Halving first avoids an overflow."""
    return matrix / 2 + matrix.mT / 2


def from_spectrum(values: Tensor, vectors: Tensor) -> Tensor:
    """Return the symmetric matrices with these eigenvalues, and these columns as eigenvectors."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def bisect(
    increasing: Callable[[Tensor], Tensor], middle: Tensor, half_width: float, steps: int
) -> Tensor:
    """Return a point near the root within middle ± half_width, or else near the closer end."""
    for _ in range(steps):
        half_width /= 2
        middle = torch.add(middle, increasing(middle).sign(), alpha=-half_width)
    return middle
