"""Progress bars, on every kind of console and on none."""

import io
import time
from types import SimpleNamespace

import pytest

from torch_optlik import FlexibleQDA
from torch_optlik._reading.progress import progress_bar

from ..helpers import PAPER_RULE, assert_same_state, batches, blobs, snapshot


def fitted(loader, **options):
    return FlexibleQDA(2, 2, **PAPER_RULE).fit(loader, **options)


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("silenced", ["", "1"])
def test_a_bar_appears_unasked_only_on_a_terminal(terminal, silenced, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setenv("TQDM_DISABLE", silenced)
    with progress_bar("", 1, None) as unasked, progress_bar("", 1, True) as asked:
        assert unasked.disable == bool(silenced or not terminal) and not asked.disable


def test_every_bar_has_a_total_even_for_a_stream(capsys):
    fitted(iter(batches(*blobs([20, 20], 2))), progress=True)
    lines = [line for line in capsys.readouterr().err.splitlines() if line.strip()]
    assert lines and all("%|" in line for line in lines)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


class LostTerminal(io.StringIO):
    def isatty(self):
        return True

    def write(self, text):
        raise BrokenPipeError


STREAMS = {
    "none": lambda: None,
    "closed": closed,
    "binary": io.BytesIO,
    "without methods": object,
    "only write": lambda: SimpleNamespace(write=len),
    "lost terminal": LostTerminal,
}


@pytest.mark.slow
@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("progress", [None, True])
def test_a_long_fit_needs_no_console(stream, progress, monkeypatch):
    data = batches(*blobs([20, 20], 2))
    expected = snapshot(fitted(data, progress=False))

    def slow_loader():
        time.sleep(0.11)  # tqdm draws at most every tenth of a second
        yield from data

    with monkeypatch.context() as patch:
        patch.delenv("TQDM_DISABLE", raising=False)
        patch.setattr("torch_optlik._reading.progress._SECONDS_BEFORE_SHOWING", 0.01)
        patch.setattr("sys.stderr", STREAMS[stream]())
        patch.setattr("sys.stdout", STREAMS[stream]())
        model = fitted(slow_loader(), progress=progress)
    assert_same_state(model, expected)
