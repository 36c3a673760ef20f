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

_FLAGS = "linear", "kernel", "ordered"
# A choice is stored as its position, in one digit.
_CHOICES: dict[str, Sequence[Any]] = {
    "divergence": DIVERGENCES,
    "ambiguity": AMBIGUITIES,
    "covariance_type": list(STRUCTURES),
    "normalize": (False, True),
    # A bit for each, from the lowest. One digit for all keeps the header's shape in every format.
    "flags": [bits[::-1] for bits in product((False, True), repeat=len(_FLAGS))],
}
_DIGITS = {"in_features": 7, "n_classes": 7} | dict.fromkeys(_CHOICES, 1) | {"rank": 4}
_FORMAT_1 = "in_features", "n_classes", "divergence", "ambiguity", "covariance_type"


def encode(options: Mapping[str, Any]) -> list[int]:
    """An option that is left out is stored as 0."""
    digits = [FORMAT_VERSION]
    options = {**options, "flags": tuple(options.get(flag, False) for flag in _FLAGS)}
    for key, width in _DIGITS.items():
        value = options.get(key, 0)
        code = _CHOICES[key].index(value) if key in _CHOICES else value
        digits += [code // 16**place % 16 for place in range(width)]
    return digits


def decode(header: Tensor) -> tuple[int, dict[str, Any]]:
    """The version and the options, from a header of any format."""
    version, *entries = (round(entry) for entry in header.nan_to_num().tolist())
    check_version(version)
    if version == 1:
        codes = dict.fromkeys(_DIGITS, 0) | dict(zip(_FORMAT_1, entries, strict=True))
    else:
        digits = iter(entries)
        codes = {
            key: sum(digit * 16**place for place, digit in enumerate(islice(digits, width)))
            for key, width in _DIGITS.items()
        }
    if not all(0 <= codes[key] < len(choices) for key, choices in _CHOICES.items()):
        raise ValueError("the state is damaged: its '_header' names an option that does not exist")
    options: dict[str, Any] = {k: _CHOICES[k][c] if k in _CHOICES else c for k, c in codes.items()}
    flags = dict(zip(_FLAGS, options.pop("flags"), strict=True))
    return version, options | flags
