"""`SetQDA` as a layer."""

import copy
import math
import pickle

import pytest
import torch
from scipy.linalg import logm
from sklearn.covariance import oas
from torch.autograd import gradcheck
from torch.distributions import MultivariateNormal
from torch.nn.utils import prune

from torch_optlik import SetQDA
from torch_optlik._sets.reduction import ReducedSets
from torch_optlik._sets.tangent import TangentTerm

from ..helpers import (
    DOUBLE,
    HEADS,
    close,
    dense_covariance,
    every_covariance_type,
    eye,
    randn,
    random_covariance,
)


def varied(*sizes, **options):
    model = SetQDA(*sizes, dtype=DOUBLE, **options)
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return model


@every_covariance_type
@pytest.mark.parametrize("divergence", HEADS)
def test_a_fresh_models_logits_follow_their_formula(covariance_type, divergence):
    model = SetQDA(4, 3, divergence=divergence, covariance_type=covariance_type, dtype=DOUBLE)
    model.temperature.fill_(2)
    xs, mask = randn(2, 5, 9, 4), torch.rand(2, 5, 9) < 0.8
    expected = model.head.set_log_prob(xs, mask) / mask.sum(-1, keepdim=True) / 2 - math.log(3)
    close(model(xs, mask), expected)
    assert type(model.head) is HEADS[divergence]
    close(model.radius, [{"kl": 0.6, "fisher_rao": 1}[divergence]] * 3)


def test_at_radius_zero_a_logit_is_the_mean_log_density():
    model, xs = SetQDA(3, 2, 0, dtype=DOUBLE), randn(4, 7, 3)
    normals = MultivariateNormal(model.head.loc, dense_covariance(model.head))
    close(model(xs), normals.log_prob(xs[..., None, :]).mean(1) - math.log(2), 1e-7)


@pytest.mark.parametrize("size", [3, 40])
def test_the_tangent_features_are_the_mean_and_the_logarithm_of_the_shrunk_covariance(size):
    rows = 10 * randn(size, 4) @ random_covariance(4)
    sets = ReducedSets.of(rows[None], torch.ones(1, size, dtype=torch.bool), ordered=False)
    log = torch.tensor(logm(oas(rows.numpy())[0]))
    expected = [2 * rows.mean(0), log.diag(), math.sqrt(2) * log[*torch.tril_indices(4, 4, -1)]]
    close(TangentTerm().features(sets, eye(4))[0], torch.cat(expected), 1e-4)


@every_covariance_type
def test_order_and_padding_do_not_matter(covariance_type):
    model = varied(4, 3, covariance_type=covariance_type)
    sets = [randn(size, 4) for size in (0, 1, 3, 20)]
    expected = [model.predict_proba(rows.flip(0)) if len(rows) else model.priors for rows in sets]
    close(model.predict_proba(sets), torch.stack(expected))
    mask = [torch.arange(20) < 1] * 3
    close(model.predict_proba(sets[1:], mask), model.predict_proba([s[:1] for s in sets[1:]]))
    close(model.predict_proba([rows.numpy() for rows in sets[1:]]), torch.stack(expected[1:]))


@every_covariance_type
@pytest.mark.parametrize("case", ["few", "many", "repeated eigenvalues", "a constant channel"])
def test_gradients(covariance_type, case):
    xs = {
        "few": randn(2, 2, 3),
        "many": randn(2, 7, 3),
        "repeated eigenvalues": 2 * torch.cat([eye(3), -eye(3)])[None],
        "a constant channel": randn(1, 7, 3) * torch.tensor([1, 0, 1]),
    }[case]
    model = varied(3, 2, covariance_type=covariance_type)
    names = [name for name, _ in model.named_parameters()]

    def call(xs, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), xs)

    inputs = [t.detach().requires_grad_() for t in (xs, *model.parameters())]
    assert gradcheck(call, inputs, fast_mode=True)


@every_covariance_type
def test_degenerate_sets_train_and_nan_stays_in_its_set(covariance_type):
    model = varied(4, 3, covariance_type=covariance_type).float()
    xs, mask = torch.randn(5, 6, 4), torch.ones(5, 6, dtype=torch.bool)
    xs[0], mask[1], mask[2, 1:], xs[3, 0, 0] = 0, False, False, math.nan
    assert model(xs, mask).isnan().any(1).tolist() == [False, False, False, True, False]
    with pytest.raises(ValueError, match=r"set \[3\] scores NaN"):
        model.predict(xs, mask)
    mask[3, 0] = False
    model(xs.requires_grad_(), mask).logsumexp(1).sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (xs, *model.parameters()))


def test_half_precision_autocast_and_any_batch_shape():
    model, xs = varied(4, 3).float(), torch.randn(5, 6, 4).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        close(model(xs), model(xs.float()), 0)
    half = copy.deepcopy(model).bfloat16()
    close(half(xs), copy.deepcopy(half).double()(xs.double()), 0.05)
    assert [model(torch.randn(*s, 6, 4)).shape for s in ((), (0,))] == [(3,), (0, 3)]


@every_covariance_type
def test_it_saves_loads_and_resets(covariance_type):
    options = {"divergence": "fisher_rao", "covariance_type": covariance_type}
    model, xs = varied(4, 3, [0.1, 0.2, 0.3], **options), randn(5, 6, 4)
    for opened in SetQDA.from_state_dict(model.state_dict()), pickle.loads(pickle.dumps(model)):
        close(opened(xs), model(xs), 0)
    with pytest.raises(ValueError, match="the checkpoint has divergence='fisher_rao'"):
        SetQDA(4, 3, covariance_type=covariance_type).load_state_dict(model.state_dict())
    with pytest.raises(ValueError, match="must come from SetQDA"):
        SetQDA.from_state_dict(model.head.state_dict())
    model.reset_parameters()
    assert not model.tangent.weight.any() and "radius=[0.1, 0.2, 0.3]" in repr(model)


def test_a_pruned_head_follows_its_parameters():
    model, other, xs = varied(4, 3), varied(4, 3), randn(5, 6, 4)
    expected = copy.deepcopy(model)
    for each in model, other:
        prune.l1_unstructured(each.head, "coupling", 0.3)
    expected.head.coupling.data *= model.head.coupling_mask
    other.load_state_dict(model.state_dict())
    for _ in range(2):
        close(logits := other(xs), expected(xs))
        logits.sum().backward()


def test_behind_a_network_it_sees_what_mean_pooling_cannot():
    y = torch.arange(400) % 2
    xs = torch.randn(400, 20, 3) * (1 + 0.6 * y[:, None, None])
    network = torch.nn.Sequential(torch.nn.Linear(3, 6), SetQDA(6, 2))
    optimiser = torch.optim.SGD(network.parameters(), 0.03, momentum=0.9)
    for batch in torch.arange(1200).remainder(200).split(20):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(xs[batch]), y[batch]).backward()
        optimiser.step()
    assert (network(xs[200:]).argmax(1) == y[200:]).double().mean() > 0.95


def test_a_mask_may_be_of_ones_and_zeros_and_the_logits_are_no_view():
    """FSDP2 loses its hook if a view is changed in place."""
    model, xs, mask = varied(4, 3), randn(2, 5, 6, 4), torch.rand(2, 5, 6) < 0.8
    close(logits := model(xs, mask.long()), model(xs, mask), 0)
    assert logits._base is None
    with pytest.raises(ValueError, match="mask must be boolean"):
        model(xs, 2 * mask)


def saved_for_backward(function, xs):
    storages = {}

    def pack(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        function(xs)
    return storages


def test_a_step_keeps_about_what_the_head_alone_keeps():
    model, xs = SetQDA(192, 150), torch.randn(32, 4, 192, requires_grad=True)
    own, heads = (saved_for_backward(f, xs).values() for f in (model, model.head.set_log_prob))
    assert sum(s.nbytes() for s in own) < 1.5 * sum(s.nbytes() for s in heads)


@every_covariance_type
def test_a_step_keeps_no_buffer(covariance_type):
    """DistributedDataParallel may write into them between two forward passes."""
    model = SetQDA(3, 2, covariance_type=covariance_type, ordered=True)
    saved = saved_for_backward(model, torch.randn(2, 20, 3, requires_grad=True))
    assert not [k for k, b in model.named_buffers() if b.untyped_storage().data_ptr() in saved]


def test_a_class_of_prior_zero_never_wins_and_keeps_the_loss_finite():
    model, xs = varied(4, 3, priors=[2, 0, 1]), randn(9, 6, 4)
    close(model.priors, [2 / 3, 0, 1 / 3])
    assert model(xs).isfinite().all() and not model.predict_proba(xs)[:, 1].any()
    assert model.evaluate(xs, [1] * 9) == (0, math.inf)
    with pytest.raises(ValueError, match=r"priors must have shape \(3,\)"):
        SetQDA(4, 3, priors=[1, 1])
    with pytest.raises(ValueError, match="priors, if not numbers, must be one of 'balanced'"):
        SetQDA(4, 3, priors="equal")
