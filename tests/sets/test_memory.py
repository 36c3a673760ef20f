"""What a model of sets holds at once, and what it refuses to hold."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

from torch_optlik import SetQDA

from ..helpers import Operations, close


@pytest.mark.parametrize("place", [0, -1], ids=["first", "last"])
def test_one_long_set_counts_against_the_limit_for_all_wherever_it_stands(place, monkeypatch):
    monkeypatch.setenv("TORCH_OPTLIK_MAX_BYTES", "1.5e7")
    sets = [torch.randn(4, 8) for _ in range(600)]
    sets[place] = torch.randn(200, 8)
    with pytest.raises(MemoryError, match="sets of up to 200 rows and 8 channels"):
        SetQDA.from_data(sets, torch.arange(600) % 2, ordered=True)


def test_the_constructor_refuses_linear_terms_beyond_the_limit_before_it_builds_any(monkeypatch):
    monkeypatch.setenv("TORCH_OPTLIK_MAX_BYTES", "1e6")
    with Operations() as operations, pytest.raises(MemoryError, match='32 channels.*"diag"'):
        SetQDA(32, 20, ordered=True)
    assert operations.largest == 0
    assert SetQDA(32, 20, ordered=True, covariance_type="diag").ordered
    assert SetQDA(32, 20, ordered=True, device="meta").ordered


@pytest.mark.parametrize("factor", [1, 2], ids=["a hook that watches", "one that acts"])
def test_freezing_shows_a_hooked_layer_a_bounded_number_of_rows(factor):
    model, xs, shown = SetQDA(20, 2, ordered=True), torch.randn(3, 50, 20), []
    widest = model._views["bands_16"]
    torch.nn.init.normal_(widest.weight, std=0.01)

    def hook(_, inputs, output):
        shown.append(len(inputs[0]))
        return factor * output

    widest.register_forward_hook(hook)
    frozen = model.freeze()
    assert max(shown) < widest.in_features / 2
    assert sum(shown) < 10 or factor != 1
    close(frozen(xs), model(xs), 1e-4)


class Decompositions(TorchFunctionMode):
    """Counts the matrices in each call of a decomposition."""

    def __init__(self):
        super().__init__()
        self.batches = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("linalg_eigh", "linalg_eigvalsh", "linalg_svdvals", "linalg_qr"):
            self.batches.append(args[0].shape[:-2].numel())
        return function(*args, **(kwargs or {}))


@pytest.mark.slow
def test_off_the_cpu_the_bands_and_the_head_decompose_their_matrices_in_pieces():
    """The meta device is cut up as a GPU is."""
    model = SetQDA(2, 12, ordered=True, device="meta")
    with Decompositions() as seen, torch.no_grad():
        assert model(torch.empty(1500, 20, 2, device="meta")).shape == (1500, 12)
    assert max(seen.batches) <= 2**14
    assert sum(seen.batches) >= 1500 * (12 + 1 + 4 + 16)
