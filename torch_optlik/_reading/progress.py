"""Progress bars."""

import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from tqdm import tqdm

# A bar that nobody asked for appears only once the work has taken this long.
_SECONDS_BEFORE_SHOWING = 2


class _Bar(tqdm):  # type: ignore[type-arg]
    """A tqdm bar whose lock serves threads alone.

    tqdm's own lock also serves processes, and making it fixes their start method for good.
    """

    _lock = threading.RLock()


class _SafeStream:
    """A stream that drops what it cannot write, since a progress bar must never end a fit.

    `sys.stderr` is None in a program without a console. It may also be closed, lose its pipe
    midway, or be a logger's stand-in that lacks most of a file's methods.
    """

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        # tqdm reads the encoding to choose its characters.
        self.encoding = getattr(stream, "encoding", None)

    def write(self, text: str) -> None:
        with suppress(Exception):
            self._stream.write(text)

    def flush(self) -> None:
        with suppress(Exception):
            self._stream.flush()

    def isatty(self) -> bool:
        with suppress(Exception):
            return bool(self._stream.isatty())
        return False

    def fileno(self) -> Any:
        """Return the descriptor by which tqdm finds the terminal's width. It catches any error."""
        return self._stream.fileno()


def progress_bar(text: str, total: int, progress: bool | None) -> "tqdm[Any]":
    """Return a bar of `total` steps, which is shown or hidden as `progress` says.

    If `progress` is None, it appears only on a terminal, and once the work has proved long.
    """
    stream = _SafeStream(sys.stderr)
    options: dict[str, Any] = {"desc": text, "total": total, "file": stream, "dynamic_ncols": True}
    if progress is not None:
        return _Bar(disable=not progress, **options)
    silenced = os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
    hidden = silenced or not stream.isatty()
    return _Bar(disable=hidden, delay=_SECONDS_BEFORE_SHOWING, leave=False, **options)


def shown(batches: Iterable[Any], text: str, progress: bool | None) -> Iterator[Any]:
    """Yield the batches under a progress bar.

    If their number is unknown, the bar has one step for the whole pass, and counts them beside it.
    """
    try:
        length: int | None = len(batches)  # type: ignore[arg-type]
    except TypeError:  # A DataLoader on a stream has the method, but no length.
        length = None
    with progress_bar(text, length or 1, progress) as bar:
        for index, batch in enumerate(batches):
            yield batch
            if length is None:
                bar.set_postfix_str(f"{index + 1} batches", refresh=False)
                bar.update(0)  # This redraws the bar, if it is time to.
            else:
                bar.update(1)
        if length is None:
            bar.update(1)
