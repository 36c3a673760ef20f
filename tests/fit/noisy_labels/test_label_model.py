import pytest
import torch

from torch_optlik._fit.noisy_labels.label_model import fit_label_model

from ...helpers import close
from .data import even_errors, labelled, sampled


def fitted(logits, shares, labels, weights, expected_scale=4.0):
    return fit_label_model(logits, shares, labels, weights, expected_scale)


def drawn(confusion, shares, scale, m=6000):
    """Logits, and labels that follow the model exactly."""
    logits = 2 * torch.randn(m, len(shares)).double()
    true = sampled((scale * logits + shares.log()).softmax(1))
    return logits, labelled(true, confusion), torch.ones(m).double()


def test_it_recovers_the_scale_the_shares_and_an_uneven_matrix():
    confusion = torch.tensor([[0.7, 0.3, 0.0], [0.0, 0.9, 0.1], [0.1, 0.1, 0.8]])
    shares = torch.tensor([0.6, 0.3, 0.1]).double()
    logits, labels, weights = drawn(confusion, shares, scale=2.5)
    model = fitted(logits, labels.bincount() / weights.sum(), labels, weights)
    assert (model.confusion - confusion).abs().max() < 0.03
    assert (model.priors - shares).abs().max() < 0.05
    assert model.scale == pytest.approx(2.5, rel=0.15)


def test_classes_that_merely_overlap_show_no_errors():
    shares = torch.ones(3).double() / 3
    logits, labels, weights = drawn(torch.eye(3), shares, scale=0.6)
    assert fitted(logits, shares, labels, weights).confusion.diagonal().min() > 0.96


@pytest.mark.parametrize("in_pairs", [False, True])
def test_the_evidence_decides_how_uneven_the_matrix_of_many_classes_is(in_pairs):
    true = torch.arange(50).repeat(40)
    to_next = 0.7 * torch.eye(50) + 0.3 * torch.eye(50).roll(1, 1)
    confusion = to_next if in_pairs else even_errors(50, 0.3)
    logits = 8 * torch.eye(50).double()[true]
    shares = torch.ones(50).double() / 50
    model = fitted(logits, shares, labelled(true, confusion), torch.ones(2000).double())
    # The plain counts of 40 rows a class would be off by 0.9 or so in each row of the even matrix.
    assert (model.confusion - confusion).abs().sum(1).mean() < 0.25


def test_trusted_logits_keep_their_scale_and_shares():
    shares = torch.tensor([0.8, 0.2], dtype=torch.float64)
    logits, labels, weights = drawn(even_errors(2, 0.2), shares, scale=3)
    model = fitted(logits, shares, labels, weights, None)
    assert model.scale == 1
    close(model.priors, shares)


def test_extreme_logits_give_a_finite_model():
    labels = torch.arange(200) % 2
    logits = 1e200 * torch.eye(2).double()[labels]
    labels[:20] = 1 - labels[:20]
    model = fitted(logits, torch.ones(2).double() / 2, labels, torch.ones(200).double())
    assert (model.confusion - even_errors(2, 0.1)).abs().max() < 0.03
