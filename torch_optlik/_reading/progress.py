"""Progress bars."""

import os
import threading
from collections.abc import Iterable, Iterator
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


def shown(batches: Iterable[Any], text: str, progress: bool | None) -> Iterator[Any]:
    """The batches, under a bar. If their number is unknown, its total is the one pass."""
    try:
        length: int | None = len(batches)  # type: ignore[arg-type]
    except TypeError:  # a DataLoader on a stream has the method, but no length
        length = None
    with progress_bar(text, length or 1, progress) as bar:
        for index, batch in enumerate(batches):
            yield batch
            if length is None:
                bar.set_postfix_str(f"{index + 1} batches", refresh=False)
            bar.update(length is not None)
        bar.update(length is None)
