"""The warning for huge full covariances that nobody asked for."""

import pickle
from functools import partial

import pytest
import torch

from torch_optlik import FisherRaoHead, FlexibleQDA, KLHead, LogOddsHead, SetQDA
from torch_optlik._heads import trainable

from ..helpers import blobs

pytestmark = pytest.mark.filterwarnings("error")
every_kind = pytest.mark.parametrize("kind", [FisherRaoHead, KLHead, FlexibleQDA])


@every_kind
def test_it_gives_the_size_and_a_remedy_once_at_the_users_line(kind):
    with pytest.warns(UserWarning, match='59 million.*"lowrank"') as caught:
        kind(768, 100, device="meta")
    assert [warning.filename for warning in caught] == [__file__]


@every_kind
def test_it_starts_above_ten_million_parameters(kind):
    kind(100, 1000, device="meta")
    with pytest.warns(UserWarning, match="lowrank"):
        kind(100, 1001, device="meta")


@pytest.mark.parametrize(
    "make",
    [
        partial(KLHead, covariance_type="full"),
        partial(FlexibleQDA, covariance_type="full"),
        partial(FlexibleQDA, rule="paper"),
        partial(LogOddsHead, covariance_type="full"),
    ],
)
def test_a_structure_that_was_named_is_built_in_silence(make):
    model = make(768, 100, device="meta")
    assert sum(parameter.numel() for parameter in model.parameters()) > 58e6


def test_other_ways_to_a_full_head_are_silent(monkeypatch):
    monkeypatch.setattr(trainable, "_MOST_UNASKED_PARAMETERS", 0)
    fitted = FlexibleQDA.from_data(*blobs([30, 30], 2))
    full = FlexibleQDA(2, 2, covariance_type="full")
    assert FlexibleQDA.from_state_dict(full.state_dict()).head.covariance_type == "full"
    assert KLHead.from_moments(fitted.head.loc, torch.eye(2).repeat(2, 1, 1)).n_classes == 2
    assert SetQDA(2, 2).head.covariance_type == "full"


@every_kind
def test_the_default_is_stored_as_plain_text(kind):
    stored = pickle.dumps(kind(2, 2))
    assert b"full" in stored and b"_Default" not in stored
