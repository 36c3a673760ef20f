"""A parameter's mark: 64 numbers that show whether it has changed by more than rounding.

A fitted model saves one for each parameter. At the even places stand copies of a few entries, which
show the smallest step of an optimiser. At the odd places stand checksums, which cover every entry,
and lastly 1/3, which shows how coarsely the mark has been rounded since. All are linear in the
parameter, so they come through casts and averages of states. Before format 4, all were copies.
"""

import math

import torch
from torch import Tensor

from .._support.numerics import working_dtype

FINGERPRINT_LENGTH = 64
# The order of a classifier's marks. It has one for each of these that it has.
FINGERPRINTED_PARAMETERS = (
    *("head.loc", "head.log_scale", "head.coupling", "head.directions"),
    *("linear.weight", "linear.bias", "kernel.linear.weight", "kernel.linear.bias"),
)
_CHECKSUMS = FINGERPRINT_LENGTH // 2 - 1
_ROUNDING = 1e-6  # relative. An average of equal float32 states may differ from them by this much.


def fingerprint_of(parameter: Tensor) -> Tensor:
    checksums = _checksums(parameter)[0]
    odd = torch.cat([checksums, checksums.new_full((1,), 1 / 3)])
    return torch.stack([_copies(parameter)[::2].to(odd), odd], 1).flatten()


def has_changed(parameter: Tensor, mark: Tensor) -> Tensor:
    """A boolean tensor, so that a traced graph can hold the check. NaN counts as a change."""
    copies = _copies(parameter).to(mark)
    same_copies = (copies - mark).abs() <= _ROUNDING * copies.abs()
    checksums, sizes = _checksums(parameter)
    stored = mark[1::2].to(checksums)
    coarseness = (3 * stored[-1] - 1).abs()
    tolerance = (8 * coarseness).clamp(min=max(_ROUNDING, 2 * torch.finfo(parameter.dtype).eps))
    same_sums = ((checksums - stored[:-1]).abs() <= tolerance * sizes).all().to(mark.device)
    has_checksums = (coarseness < 0.003).to(mark.device)  # as even bfloat16 leaves it
    return ~(same_copies.all() | (has_checksums & same_sums & same_copies[::2].all()))


def _copies(parameter: Tensor) -> Tensor:
    steps = torch.arange(FINGERPRINT_LENGTH, device=parameter.device)
    return parameter.detach().flatten()[steps * (parameter.numel() - 1) // (FINGERPRINT_LENGTH - 1)]


def _checksums(parameter: Tensor) -> tuple[Tensor, Tensor]:
    """Sums under irregular weights, and the sizes that their rounding errors are relative to.

    The columns are dealt out among the sums, so that large units in one hide few others.
    """
    rows = parameter.detach().to(working_dtype(parameter)).reshape(-1, parameter.shape[-1])
    count, width = rows.shape
    turns = math.ceil(width / _CHECKSUMS)

    def dealt(columns: Tensor) -> Tensor:
        return torch.nn.functional.pad(columns, (0, turns * _CHECKSUMS - width)).view(turns, -1)

    weights = _irregular(count, rows) / math.sqrt(count * turns)
    sums = (rows * weights.unsqueeze(1)).sum(0) * _irregular(width, rows)
    return dealt(sums).sum(0), dealt(rows.amax(0).maximum(-rows.amin(0))).amax(0)


def _irregular(count: int, like: Tensor) -> Tensor:
    """Numbers of either sign and a size of 1/2 to 1, from whole numbers so that devices agree."""
    index = torch.arange(count, device=like.device) % 1_000_003
    hashed = ((index * index % 1_000_003 * 7919 + index * 104_729 + 12_345) % 65_521).to(like.dtype)
    return (hashed / 131_042 + 0.5) * (hashed % 2 * 2 - 1)
