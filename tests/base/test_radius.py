"""The forms in which a radius is given, to a constructor or by assignment."""

import pandas as pd
import pytest
import torch

from torch_optlik import FisherRaoHead, FlexibleQDA, KLHead, LogOddsHead, SetQDA

from ..helpers import PAPER_RULE, assert_same_state, blobs, close, snapshot

BY_LABEL = {2: 0.75, 0: 0.25, 1: 0.5}


@pytest.mark.parametrize("kind", [FisherRaoHead, KLHead, FlexibleQDA, SetQDA])
@pytest.mark.parametrize("form", [pd.Series, dict])
def test_radii_with_labels_go_by_label(kind, form):
    assigned = kind(4, 3)
    assigned.radius = form(BY_LABEL)
    for model in assigned, kind(4, 3, radius=form(BY_LABEL)):
        close(model.radius, [0.25, 0.5, 0.75])


@pytest.mark.slow
def test_a_fit_keeps_radii_by_label():
    x, y = blobs([12, 12, 12], 2)
    options = PAPER_RULE | {"radius": pd.Series(BY_LABEL)}
    close(FlexibleQDA.from_data(x, y, **options).radius, [0.25, 0.5, 0.75])
    sets = x.unsqueeze(1) + torch.randn(36, 6, 2)
    close(SetQDA.from_data(sets, y, radius=pd.Series(BY_LABEL)).radius, [0.25, 0.5, 0.75])


def test_false_and_true_are_the_labels_0_and_1():
    counts = pd.Series([True, True, True, False]).value_counts()
    close(KLHead(4, 2, radius=3 / counts).radius, [3, 1])


def test_a_plain_series_of_radii_keeps_its_order():
    close(KLHead(4, 3, radius=pd.Series([3.0, 1.0, 2.0])).radius, [3, 1, 2])


@pytest.mark.parametrize("kind", [FlexibleQDA, SetQDA])
@pytest.mark.parametrize("divergence", ["kl", "fisher_rao"])
def test_assigning_auto_gets_advice_that_works(kind, divergence):
    model = kind(4, 3, radius=2, divergence=divergence)
    before = snapshot(model)
    with pytest.raises(ValueError, match=f'a new {kind.__name__} with radius="auto"') as caught:
        model.radius = "auto"
    assert "robust" not in str(caught.value)
    assert_same_state(model, before)
    assert (kind(4, 3, radius="auto", divergence=divergence).radius != 2).all()


@pytest.mark.parametrize("divergence", ["kl", "fisher_rao"])
def test_assigning_auto_to_log_odds_gets_advice_that_works(divergence):
    head = LogOddsHead(4, 2, radius=2, divergence=divergence)
    with pytest.raises(ValueError, match="a number, or one for each Gaussian") as caught:
        head.radius = "auto"
    assert "robust" not in str(caught.value)
    close(head.radius, [2, 2, 2])
    head.radius = [1, 2, 3]
    close(head.radius, [1, 2, 3])
