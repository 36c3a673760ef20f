import pytest
import torch
from sklearn.covariance import graphical_lasso
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.distributions import MultivariateNormal

from torch_optlik import FlexibleQDA
from torch_optlik.estimators import GraphicalLasso, Ridge, Wasserstein

from .helpers import DOUBLE, PAPER_RULE, blobs, close, every_structure, eye, randn


def fit(x, y, estimator, **options):
    settings = PAPER_RULE | {"radius": 0, "covariance_estimator": estimator} | options
    return FlexibleQDA(x.shape[1], 2, **settings, dtype=DOUBLE).fit([(x, y)])


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        ("empirical", lambda s: s),
        (Ridge(0.3), lambda s: s + 0.3 * eye(4)),
        (
            GraphicalLasso(0.1),
            lambda s: torch.tensor(graphical_lasso(s.numpy(), 0.1, enet_tol=1e-8)[0]),
        ),
        (lambda s: 2 * s, lambda s: 2 * s),
    ],
)
def test_each_baseline_is_qda_on_its_covariance(estimator, formula):
    x, y = blobs([40, 20], 4, dtype=DOUBLE)
    rows = [x[y == c] for c in range(2)]
    normals = [MultivariateNormal(r.mean(0), formula(r.T.cov())) for r in rows]
    expected = torch.stack([normal.log_prob(x) for normal in normals], 1)
    close(fit(x, y, estimator)(x), expected + (y.bincount().double() / 60).log())


def test_pooling_blends_towards_the_within_class_covariance():
    x, y = blobs([40, 20], 4, dtype=DOUBLE)
    own = torch.stack([x[y == c].T.cov() for c in range(2)])
    pooled = (39 * own[0] + 19 * own[1]) / 58
    close(fit(x, y, "empirical", pooling=0.3).head.covariance, 0.7 * own + 0.3 * pooled)
    close(fit(x, y, "empirical", covariance_type="tied").head.covariance, pooled)
    close(fit(x, y, "empirical", covariance_type="diag").head.covariance, own.diagonal(0, 1, 2))


def test_full_pooling_of_ledoit_wolf_is_scikit_learns_shrunk_lda():
    x, y = blobs([40, 20], 6, dtype=DOUBLE)
    peer = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(x, y)
    close(fit(x, y, "ledoit_wolf", pooling=1).predict_proba(x), peer.predict_proba(x))


@pytest.mark.parametrize("rows", [2, 20])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_wasserstein_shrinkage_lies_on_its_ball_and_is_a_worst_case(rows, unit):
    x = unit * randn(rows, 4)
    sample = x.T @ x / rows
    estimate = Wasserstein(0.7 * unit)(sample)
    close(estimate @ sample / unit**4, sample @ estimate / unit**4)
    # It maximises log det on the ball, so 1 / e is parallel to the gradient of the distance.
    e, s = (torch.linalg.eigvalsh(m / unit**2).clamp(min=0) for m in (estimate, sample))
    close((e.sqrt() - s.sqrt()).norm(), 0.7, 1e-7)
    multiplier = e * (1 - (s / e).sqrt())
    close(multiplier, multiplier.mean().expand(4), 1e-7)


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("estimator", [Ridge(0.1), GraphicalLasso(0.1), Wasserstein(0.1)])
def test_the_other_settings_can_stay_automatic(estimator, covariance_type):
    x, y = blobs([40, 40], 3, separation=5)
    model = FlexibleQDA(3, 2, covariance_estimator=estimator, covariance_type=covariance_type)
    assert model.fit([(x, y)]).evaluate([(x, y)]).accuracy > 0.9


def test_refusals():
    x, y = blobs([9, 9], 3)
    with pytest.raises(ValueError, match="penalty must be a finite number of at least 0"):
        Ridge(-1)
    with pytest.raises(ValueError, match="radius must be a finite number above 0"):
        Wasserstein(0)
    with pytest.raises(ValueError, match=r"must return .* shape \(3, 3\)"):
        fit(x, y, lambda s: s[0])
    x[y == 1, 0] = 0
    with pytest.raises(ValueError, match="failed on class 1: .*constant"):
        fit(x, y, GraphicalLasso(0.1))
