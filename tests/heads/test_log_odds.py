import pickle

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_optlik import LogOddsHead

from ..helpers import DOUBLE, HEADS, close, dense_covariance, every_ball, every_structure, randn


@every_structure
def test_at_radius_zero_it_is_a_log_likelihood_ratio(covariance_type):
    model, x = LogOddsHead(4, 2, 0, covariance_type=covariance_type, dtype=DOUBLE), randn(2, 5, 4)
    for parameter in model.parameters():
        parameter.data.normal_()
    normals = MultivariateNormal(model.head.loc, dense_covariance(model.head))
    scores = normals.log_prob(x[..., None, :])
    close(model(x), scores[..., :2] - scores[..., 2:] + model.bias)


@every_ball
def test_it_freezes_saves_and_resets(ball):
    model, x = LogOddsHead(6, 1, **ball, learn_radius=True), torch.randn(5, 6)
    assert type(model.head) is HEADS[ball["divergence"]]
    assert model.head.ambiguity == ball["ambiguity"]
    assert (model.in_features, model.out_features, model.head.n_classes) == (6, 1, 2)
    model.bias.data += 2
    other, frozen = LogOddsHead(6, 1, **ball), model.freeze()
    other.load_state_dict(model.state_dict())
    for form in frozen, other, *pickle.loads(pickle.dumps([model, frozen])):
        close(form(x), model(x), 1e-4)
    assert not list(frozen.parameters())
    model.reset_parameters()
    assert not model.bias.any() and not model.head.loc.equal(other.head.loc)
    close(frozen(x), other(x), 1e-4)


def test_a_fresh_head_has_small_logits_on_long_rows():
    """So a constant masks a class, and bfloat16 holds them."""
    x = 5 * torch.randn(100, 256)
    assert LogOddsHead(256, 3)(x).std() < 2 * nn.Linear(256, 3)(x).std()


@pytest.mark.slow
@pytest.mark.parametrize("labels", [1, 4])
@pytest.mark.parametrize("divergence", HEADS)
def test_it_learns_under_a_sigmoid_loss_as_a_linear_layer_does(labels, divergence):
    losses = torch.zeros(2)
    for _ in range(3):
        y = (torch.rand(2000, labels) < 0.3).float()
        x = torch.randn(2000, 32) + y @ (0.4 * torch.randn(labels, 32))
        models = LogOddsHead(32, labels, divergence=divergence), nn.Linear(32, labels)
        for k, model in enumerate(models):
            optimiser = torch.optim.AdamW(model.parameters(), 0.01)
            for batch in torch.arange(3200).remainder(1600).split(64):
                optimiser.zero_grad()
                binary_cross_entropy_with_logits(model(x[batch]), y[batch]).backward()
                optimiser.step()
            losses[k] += binary_cross_entropy_with_logits(model(x[1600:]), y[1600:]).item()
    assert losses[0] < 1.05 * losses[1]


def test_bad_options_and_other_checkpoints_are_named():
    with pytest.raises(ValueError, match="out_features must be a positive integer; got 0"):
        LogOddsHead(3, 0)
    with pytest.raises(ValueError, match="radius must be a finite number"):
        LogOddsHead(3, 1, [0.1, 0.2])
    with pytest.raises(ValueError, match="divergence must be one of"):
        LogOddsHead(3, 1, divergence="KL")
    with pytest.raises(ValueError, match="divergence='kl'"):
        LogOddsHead(3, 1).load_state_dict(LogOddsHead(3, 1, divergence="kl").state_dict())
