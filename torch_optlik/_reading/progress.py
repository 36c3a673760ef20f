"""Progress bars."""

import os
import threading
from typing import Any

from tqdm import tqdm


class _Bar(tqdm):  # type: ignore[type-arg]
    # tqdm's own lock also serves processes, and making it fixes their start method for good.
    _lock = threading.RLock()


def progress_bar(text: str, total: int, progress: bool | None) -> "tqdm[Any]":
    """With `progress=None`, it appears only on a terminal, and once the work has proved long."""
    if progress is None:
        silenced = os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
        return _Bar(desc=text, total=total, disable=silenced or None, delay=2, leave=False)
    return _Bar(desc=text, total=total, disable=not progress)
