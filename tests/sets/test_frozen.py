"""`SetQDA.freeze`."""

import math
import pickle

import pytest
import torch

from torch_optlik import SetQDA

from ..helpers import Operations, close, every_covariance_type
from .data import windows

pytestmark = pytest.mark.usefixtures("brief_training")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a set has .* rows")
@every_covariance_type
@pytest.mark.parametrize("differ_in", ["frequency", "waveform", "covariance"])
def test_it_scores_as_the_original_did(covariance_type, differ_in):
    (xs, y), options = windows(differ_in, 60), {"ordered": True, "covariance_type": covariance_type}
    model, sets = SetQDA.from_data(xs, y, **options), [rows[k:] for k, rows in enumerate(xs)]
    loaded = SetQDA(3, 2, **options).freeze()
    loaded.load_state_dict(model.freeze().state_dict())
    for frozen in pickle.loads(pickle.dumps(model.freeze())), loaded:
        close(frozen(xs), model(xs), 1e-4)
        close(frozen.predict_proba(sets), model.predict_proba(sets), 1e-5)
        close(frozen.familiarity(sets), model.familiarity(sets), 1e-3)
        assert not list(frozen.parameters())
        for broken in math.nan, math.inf:
            assert frozen(xs[0].index_fill(0, torch.tensor(5), broken)).isnan().all()


def test_a_term_without_weight_costs_nothing():
    def operations(differ_in):
        xs, y = windows(differ_in, 200)
        frozen = SetQDA.from_data(xs, y, ordered=True).freeze()
        with Operations() as found:
            frozen(xs[0])
        return " ".join(found.names)

    of_waveform, of_covariance = operations("waveform"), operations("covariance")
    assert "eigh" not in of_waveform and "fft" in of_waveform
    assert "fft" not in of_covariance and "eigh" in of_covariance


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_it_exports_for_any_number_and_length_of_sets(ordered):
    xs, y = windows("frequency" if ordered else "covariance", 60)
    frozen = SetQDA.from_data(xs, y, ordered=ordered).freeze()
    mask, free = torch.arange(64) < torch.randint(30, 65, (60, 1)), torch.export.Dim.AUTO
    shapes = [{0: free, 1: free}] * 2
    exported = torch.export.export(frozen, (xs, mask), dynamic_shapes=shapes, strict=False).module()
    sets = xs[:7, :57].contiguous(), mask[:7, :57].contiguous()
    close(exported(*sets), frozen(*sets), 1e-4)
    sets[1][2, 3] = False
    assert exported(*sets).isnan().any(1).tolist() == [ordered and k == 2 for k in range(7)]
