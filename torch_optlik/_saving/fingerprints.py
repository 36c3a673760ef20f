"""A parameter's fingerprint: 64 numbers that show whether it has changed by more than rounding.

A fitted model saves one for each parameter, in its buffer `_mark`. A fingerprint has three parts:

- The even places hold copies of a few entries, which show the smallest step of an optimiser.
- The odd places but the last hold checksums, which cover every entry.
- The last place holds 1/3, which shows how coarsely the fingerprint has been rounded since.

Copies and checksums are linear in the parameter, so they come through casts and averages of states.
Before format 4, all 64 numbers were copies. Saved models rely on every constant in this file.
"""

import math

import torch
from torch import Tensor

from .._support.numerics import working_dtype

FINGERPRINT_LENGTH = 64
# A `FlexibleQDA` saves a fingerprint for each of these parameters that it has, in this order.
FINGERPRINTED_PARAMETERS = (
    "head.loc",
    "head.log_scale",
    "head.coupling",
    "head.directions",
    "linear.weight",
    "linear.bias",
    "kernel.linear.weight",
    "kernel.linear.bias",
)
_CHECKSUMS = FINGERPRINT_LENGTH // 2 - 1
# An average of equal float32 states may differ from them by this relative amount.
_ROUNDING = 1e-6
# Even bfloat16 rounds 1/3 by less than this relative amount. A last place that is farther off
# belongs to an older fingerprint, which has no checksums.
_COARSEST_ROUNDING = 0.003


def fingerprint_of(parameter: Tensor) -> Tensor:
    """Return the parameter's fingerprint, (64,)."""
    checksums, _ = _checksums_and_scales(parameter)
    odd = torch.cat([checksums, checksums.new_full((1,), 1 / 3)])
    even = _sampled_entries(parameter)[::2].to(odd)
    return torch.stack([even, odd], 1).flatten()


def has_changed(parameter: Tensor, fingerprint: Tensor) -> Tensor:
    """Return whether the parameter differs from the one that gave this fingerprint.

    NaN counts as a change. The result is a tensor, so that a traced graph can hold the check.
    """
    copies = _sampled_entries(parameter).to(fingerprint)
    same_copies = (copies - fingerprint).abs() <= _ROUNDING * copies.abs()
    matches_old_format = same_copies.all()

    checksums, scales = _checksums_and_scales(parameter)
    odd = fingerprint[1::2].to(checksums)
    coarseness = (3 * odd[-1] - 1).abs()
    least_tolerance = max(_ROUNDING, 2 * torch.finfo(parameter.dtype).eps)
    tolerance = (8 * coarseness).clamp(min=least_tolerance)
    same_sums = ((checksums - odd[:-1]).abs() <= tolerance * scales).all().to(fingerprint.device)
    has_checksums = (coarseness < _COARSEST_ROUNDING).to(fingerprint.device)
    matches_new_format = has_checksums & same_sums & same_copies[::2].all()
    return ~(matches_old_format | matches_new_format)


def _sampled_entries(parameter: Tensor) -> Tensor:
    """Return 64 of the parameter's entries, evenly spaced from the first to the last."""
    steps = torch.arange(FINGERPRINT_LENGTH, device=parameter.device)
    positions = steps * (parameter.numel() - 1) // (FINGERPRINT_LENGTH - 1)
    return parameter.detach().flatten()[positions]


def _checksums_and_scales(parameter: Tensor) -> tuple[Tensor, Tensor]:
    """Return 31 irregularly weighted sums of the entries, and the largest entry in each sum.

    A sum's rounding error is relative to that largest entry. Column j goes into sum j mod 31, so
    that a column in large units hides the changes of few others.
    """
    rows = parameter.detach().to(working_dtype(parameter)).reshape(-1, parameter.shape[-1])
    count, width = rows.shape
    columns_per_sum = math.ceil(width / _CHECKSUMS)

    def by_checksum(values: Tensor) -> Tensor:
        """Arrange one value for each column as (columns_per_sum, 31)."""
        padding = columns_per_sum * _CHECKSUMS - width
        return torch.nn.functional.pad(values, (0, padding)).view(columns_per_sum, -1)

    row_weights = _irregular_weights(count, rows) / math.sqrt(count * columns_per_sum)
    column_sums = (rows * row_weights.unsqueeze(1)).sum(0) * _irregular_weights(width, rows)
    largest = rows.amax(0).maximum(-rows.amin(0))
    return by_checksum(column_sums).sum(0), by_checksum(largest).amax(0)


def _irregular_weights(count: int, like: Tensor) -> Tensor:
    """Return fixed numbers that look random, of either sign and of a size from 1/2 to 1.

    They come from a hash in whole numbers, so that all devices agree. Its constants are arbitrary.
    """
    index = torch.arange(count, device=like.device) % 1_000_003
    hashed = ((index * index % 1_000_003 * 7919 + index * 104_729 + 12_345) % 65_521).to(like.dtype)
    size = hashed / 131_042 + 0.5
    sign = hashed % 2 * 2 - 1
    return size * sign
