"""Progress bars."""

import os
from typing import Any

from tqdm import tqdm


def progress_bar(text: str, total: int, progress: bool | None) -> "tqdm[Any]":
    """With `progress=None`, it appears only on a terminal, and once the work has proved long."""
    if progress is None:
        silenced = os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
        return tqdm(desc=text, total=total, disable=silenced or None, delay=2, leave=False)
    return tqdm(desc=text, total=total, disable=not progress)
