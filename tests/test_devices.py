"""Other devices: a real one wherever there is one, and stand-ins that any machine has."""

import copy
import io

import matplotlib
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_optlik import FlexibleQDA, KLHead, estimators, functional, geometry, plots
from torch_optlik._support import decompositions
from torch_optlik.sklearn import FlexibleQDAClassifier

from .helpers import (
    PAPER_RULE,
    blobs,
    close,
    every_ball_for_sets,
    every_structure,
    random_covariance,
    random_head,
)

AVAILABLE = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
# The CPU runs them too, so that these tests cannot rot on a machine without a GPU.
every_device = pytest.mark.parametrize("device", ["cpu", *filter(AVAILABLE.get, AVAILABLE)])


class Limited(torch.Tensor):
    """Stands for a tensor on MPS: what is made from it is limited too, until `cpu()`."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function is torch.Tensor.cpu:
            return args[0].as_subclass(torch.Tensor)
        lacking = "eigh", "eigvalsh", "svd", "svdvals", "qr", "matrix_exp", "double"
        assert function.__name__.removeprefix("linalg_") not in lacking
        return super().__torch_function__(function, types, args, kwargs)


def test_operators_that_mps_lacks_run_on_the_cpu(monkeypatch):
    monkeypatch.setattr(decompositions, "_LIMITED_DEVICES", ("cpu",))
    head, ball = KLHead(3, 3), geometry.FisherRaoBall(torch.eye(3), 0.5)
    a = random_covariance(3).float()
    for work in (
        head.set_log_prob,
        lambda a: head.optimistic_gaussian(a).scale_tril,
        lambda a: geometry.geodesic(a, 2 * a, 0.5),
        lambda a: geometry.projected_geodesic_descent(a, a + a.T, 0.5, average=True, tol=0.1)[0],
        lambda a: ball.transp(a, ball.retr(a, a), a),
        lambda a: ball.logmap(a, ball.expmap(a, a)),
        estimators.Wasserstein(0.1),
    ):
        close(work(a.as_subclass(Limited)).cpu(), work(a), 1e-6)


@pytest.mark.slow
def test_a_fit_ignores_the_default_device():
    x, y = blobs([30, 30], 3)
    for options in (
        {},
        {"kept_bytes": 900},
        PAPER_RULE,
        {"covariance_estimator": estimators.Ridge(0.1)},
    ):
        model, estimator = FlexibleQDA(3, 2, **options), FlexibleQDAClassifier(**options)
        with torch.device("meta"):  # as after torch.set_default_device("cuda")
            found = [
                estimator.fit(x.numpy(), y.numpy(), unlabelled=x.numpy()).predict_proba(x.numpy()),
                model.fit(x, y, unlabelled=x).predict_proba(x),
                FlexibleQDA.from_data(x, y, **options).freeze().familiarity(x),
            ]
        close(found[0], estimator.fit(x, y, unlabelled=x).predict_proba(x), 0)
        close(found[1], model.fit(x, y, unlabelled=x).predict_proba(x), 0)
        close(found[2], FlexibleQDA.from_data(x, y, **options).freeze().familiarity(x), 0)


class OneDevice(TorchDispatchMode):
    """A GPU's rule, which the meta device does not always enforce: no operation mixes devices."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        devices = {t.device for t in tensors if t.ndim or not t.is_cpu}
        assert len(devices) < 2, f"{function} mixes {devices}"
        return function(*args, **(kwargs or {}))


def scores_and_gradients(head, x):
    x = x.to(head.loc.device).clone().requires_grad_()
    mask = torch.ones(10, 6, dtype=torch.bool, device=x.device).tril(2)
    scores = head(x), head.set_log_prob(x.view(10, 6, -1), mask)
    loss = sum(part.logsumexp(1).mean() for part in scores)
    return *scores, *torch.autograd.grad(loss, [x, *head.parameters()])


@pytest.mark.slow
@every_structure
@every_ball_for_sets
@pytest.mark.parametrize(("own", "default"), [("cpu", "meta"), ("meta", "cpu")])
def test_no_tensor_is_left_on_another_device(covariance_type, ball, own, default):
    head = random_head(4, 3, covariance_type, learn_radius=True, **ball).to(own)
    x = torch.randn(60, 4, dtype=head.loc.dtype, device=own)
    with torch.device(default), OneDevice():
        found = *scores_and_gradients(head, x), head.covariance
    assert {tensor.device.type for tensor in found} == {own}


def test_plots_and_functions_ignore_the_default_device():
    matplotlib.use("agg")
    x, y = blobs([20, 20], 3)
    model = FlexibleQDA.from_data(x, y, **PAPER_RULE)
    expected = functional.optimistic_log_prob(x, *functional.class_moments(x, y, 2), [0.1, 0.2])
    image = plots.decision_regions(model, x, y).images[0].get_array()
    with torch.device("meta"):
        found = functional.optimistic_log_prob(x, *functional.class_moments(x, y, 2), [0.1, 0.2])
        assert (plots.decision_regions(model, x, y).images[0].get_array() == image).all()
    close(found, expected, 0)


def test_a_pickle_holds_no_tensor_that_must_stay_on_the_cpu():
    model, file = FlexibleQDA(3, 2, radius=[0.1, 0.2], priors=[1, 3]), io.BytesIO()
    torch.save(model, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), map_location="meta", weights_only=False)
    loaded.to_empty(device="cpu").fit(*blobs([20, 20], 3))
    close(loaded.radius, [0.1, 0.2], 1e-7)
    close(loaded.priors, [0.25, 0.75], 1e-7)


@pytest.mark.slow
@every_device
@every_structure
@every_ball_for_sets
@pytest.mark.parametrize("n", [4, 130])
def test_a_device_scores_and_trains_as_the_cpu_does(device, covariance_type, ball, n):
    head, x = random_head(n, 12, covariance_type, **ball), torch.randn(60, n)
    head.loc.data[0] += 30
    x[:6] += 30
    found = scores_and_gradients(copy.deepcopy(head).float().to(device), x)
    for ours, expected in zip(found, scores_and_gradients(head, x.double()), strict=True):
        assert ours.device.type == device
        close(ours.cpu(), expected, 1e-3)


@every_device
def test_a_fit_returns_its_model_on_the_device_of_its_features(device):
    x, y = blobs([40] * 3, 4)
    options = {"radius": torch.full((3,), 0.3, device=device), "validation": (x, y), "kernel": True}
    model = FlexibleQDA.from_data(x.to(device), y.to(device), **options)
    assert {tensor.device.type for tensor in model.state_dict().values()} == {device}
    on_cpu = FlexibleQDA.from_data(x, y, **options)
    for method in "predict_proba", "familiarity", "log_density", "transform":
        for form in model, model.freeze():
            close(getattr(form, method)(x).cpu(), getattr(on_cpu, method)(x), 1e-3)


@every_device
def test_geometry_takes_a_batch_against_one_matrix(device):
    many, one = random_covariance(4, 3).float(), random_covariance(3).float()
    for function in geometry.fisher_rao_distance, geometry.kl_divergence:
        expected = torch.stack([function(matrix, one) for matrix in many])
        close(function(many.to(device), one.to(device)).cpu(), expected, 1e-4)
