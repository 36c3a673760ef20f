"""What all saved states share: the version of their format, and the check of their options."""

from collections.abc import Mapping
from typing import Any

FORMAT_VERSION = 6  # One number serves all kinds of state. docs/architecture.md lists the formats.


def check_version(version: int) -> None:
    """Raise unless this release can read a state of that format."""
    if not 1 <= version <= FORMAT_VERSION:
        remedy = "Upgrade torch_optlik." if version > 0 else "Its header is damaged."
        raise ValueError(
            f"this state was saved in format version {version}, and this release reads versions 1 "
            f"to {FORMAT_VERSION}. {remedy}"
        )


def check_same_options(found: Mapping[str, Any], expected: Mapping[str, Any], source: str) -> None:
    """Raise if an option that was `found` in the `source` is not the expected one."""
    for key, value in expected.items():
        if found[key] != value:
            raise ValueError(f"{source} has {key}={found[key]!r}, but {key}={value!r} is expected")
