"""The tensor that says in which format, and with which options, a module was saved.

It holds the version, and then each option in hexadecimal digits. Small whole floats come through
averaging and a cast to bfloat16, and every loader accepts a buffer of them.
"""

from collections.abc import Mapping, Sequence
from itertools import islice, product
from typing import Any

from torch import Tensor

from .._gaussians import STRUCTURES
from .._support.checks import AMBIGUITIES, DIVERGENCES
from .._support.formats import FORMAT_VERSION, check_version

# These options share one digit, with a bit for each from the lowest. That keeps the header's shape
# the same in every format.
_FLAGS = "linear", "kernel", "ordered"
# A choice is stored as its position, in one digit.
_CHOICES: dict[str, Sequence[Any]] = {
    "divergence": DIVERGENCES,
    "ambiguity": AMBIGUITIES,
    "covariance_type": list(STRUCTURES),
    "normalize": (False, True),
    "flags": [bits[::-1] for bits in product((False, True), repeat=len(_FLAGS))],
}
# The options follow the version in this order, each with so many digits, from the lowest.
_DIGITS = {"in_features": 7, "n_classes": 7} | dict.fromkeys(_CHOICES, 1) | {"rank": 4}
# Format 1 had only these options, each as one whole number.
_FORMAT_1 = "in_features", "n_classes", "divergence", "ambiguity", "covariance_type"


def encode(options: Mapping[str, Any]) -> list[int]:
    """Return the entries of a header in the present format. A missing option is stored as 0."""
    digits = [FORMAT_VERSION]
    options = {**options, "flags": tuple(options.get(flag, False) for flag in _FLAGS)}
    for key, width in _DIGITS.items():
        value = options.get(key, 0)
        code = _CHOICES[key].index(value) if key in _CHOICES else value
        digits += [code // 16**place % 16 for place in range(width)]
    return digits


def decode(header: Tensor) -> tuple[int, dict[str, Any]]:
    """Return the version and the options that a header of any format holds."""
    version, *entries = (round(entry) for entry in header.nan_to_num().tolist())
    check_version(version)
    if version == 1:
        codes = dict.fromkeys(_DIGITS, 0) | dict(zip(_FORMAT_1, entries, strict=True))
    else:
        codes = _codes_of_digits(entries)
    options: dict[str, Any] = dict(codes)
    for key, choices in _CHOICES.items():
        if not 0 <= codes[key] < len(choices):
            raise ValueError(
                "the state is damaged: its '_header' names an option that does not exist"
            )
        options[key] = choices[codes[key]]
    flags = dict(zip(_FLAGS, options.pop("flags"), strict=True))
    return version, options | flags


def _codes_of_digits(entries: list[int]) -> dict[str, int]:
    """Return the whole number that each option's run of digits stands for."""
    remaining = iter(entries)
    codes = {}
    for key, width in _DIGITS.items():
        digits = islice(remaining, width)
        codes[key] = sum(digit * 16**place for place, digit in enumerate(digits))
    return codes
