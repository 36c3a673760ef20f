"""Devices that the tests cannot have: one without some operators, and a default that is not CPU."""

import torch

from torch_optlik import FlexibleQDA, KLHead, estimators, geometry
from torch_optlik._support import decompositions
from torch_optlik.sklearn import FlexibleQDAClassifier

from .helpers import PAPER_RULE, blobs, close, random_covariance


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
