import pytest
import torch
from scipy.stats import chi2
from sklearn.metrics import roc_auc_score

from torch_optlik import FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from ..helpers import DOUBLE, FIXTURES, PAPER_RULE, blobs, close, every_structure, randn

pytestmark = pytest.mark.filterwarnings("error:(familiarity|log_density)")


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("steps", [False, True])
@pytest.mark.parametrize("n", [4, 40])
def test_it_is_a_p_value_for_fresh_rows_and_low_for_others(covariance_type, steps, n):
    x, y = blobs([3000, 2000, 1000], n, separation=4)
    x = x * (0.2 * torch.randn(6000, 1)).exp()  # not Gaussian
    options = {"covariance_type": covariance_type, "normalize": steps, "linear": steps}
    model = FlexibleQDA.from_data(x[:1500], y[:1500], **options)
    p = model.familiarity(x[1500:])
    assert 0.03 < (p < 0.05).double().mean() < 0.07 and 0.45 < (p < 0.5).double().mean() < 0.55
    assert (model.familiarity(x[1500:] + 20 * torch.randn(4500, n)) < 0.05).double().mean() > 0.8
    for same in model.freeze(), FlexibleQDA.from_state_dict(model.state_dict()):
        close(same.familiarity(x[1500:].view(2, -1, n)).flatten(), p, 1e-4)


@pytest.mark.parametrize("options", [{}, PAPER_RULE, {"normalize": True, "linear": True}])
def test_it_keeps_ranking_however_far_a_row_lies(options):
    x, y = blobs([100] * 3, 40)
    model = FlexibleQDA.from_data(x, y, **options)
    p = model.familiarity(torch.logspace(1, 12, 23)[:, None] * x[0])
    assert (p > 0).all() and (p.diff() < 0).all() and p[0] < 0.01
    x[0, 0], x[1, 0] = torch.nan, 1e38
    assert (
        model.familiarity(x).isnan().nonzero().tolist() == [[0]] and model.familiarity(x[1]) < 1e-4
    )


def test_it_sees_a_length_that_normalize_hides_and_a_column_that_never_varied():
    x, y = blobs([100] * 3, 40)
    x[:, 7] = 0.1
    model, center = (
        FlexibleQDA.from_data(x, y, normalize=True),
        x.mean(0).index_fill(0, torch.tensor(7), 0.1),
    )
    assert model.familiarity(x.double()).median() > 0.3
    for rows in center + 3 * (x - center), center + (x - center) / 5, x + 0.5 * torch.eye(40)[7]:
        close(model.predict_proba(rows), model.predict_proba(x), 1e-3)
        assert (model.familiarity(rows) < 0.05).all()


@pytest.mark.parametrize("n", [3, 50])
def test_a_single_class(n):
    x = randn(3000, n) @ randn(n, n)
    estimator = FlexibleQDAClassifier().fit(x[:1000], [0] * 1000)
    p = estimator.familiarity(torch.cat([x[1000:], 2.5 * x[1000:]]))
    assert 0.03 < (p[:2000] < 0.05).mean() < 0.07
    assert roc_auc_score(torch.arange(4000) < 2000, p) > 0.85


@pytest.mark.parametrize("score", ["familiarity", "log_density"])
def test_both_scores_warn_before_a_fit_and_after_training(score):
    (x, y), model = blobs([30, 30], 3), FlexibleQDA(3, 2)
    with pytest.warns(UserWarning, match=f"{score}: this model has not been fitted") as caught:
        getattr(model, score)(x)
    assert caught[0].filename == __file__
    state = {key: value.bfloat16() for key, value in model.fit(x, y).state_dict().items()}
    getattr(FlexibleQDA.from_state_dict(state).double(), score)(x)  # a cast is no training
    torch.nn.functional.cross_entropy(model(x), y).backward()
    torch.optim.SGD(model.parameters(), 0.01).step()
    for form in model, model.freeze(), FlexibleQDA.from_state_dict(model.state_dict()):
        with pytest.warns(UserWarning, match="has been trained since.*second one"):
            getattr(form, score)(x)
    getattr(model.fit(x, y), score)(x)
    model.head.loc.data[1, 2] += 0.1
    with pytest.warns(UserWarning, match="has been trained since"):
        getattr(model, score)(x)


def test_without_a_calibration_it_says_so_and_is_the_gaussian_tail():
    saved = torch.load(FIXTURES / "format_1_tied.pt", weights_only=True)
    old = FlexibleQDA.from_state_dict(saved["model"])
    old.log_density(saved["x"])
    with pytest.warns(UserWarning, match="saved in format 1.*Fit it again"):
        old.familiarity(saved["x"])
    x, model = randn(500, 10), FlexibleQDA(10, 1, dtype=DOUBLE).fit(randn(8, 10), [0] * 8)
    with pytest.warns(UserWarning, match="could not hold out 10 rows"):
        p = model.familiarity(x)
    centred = x - model.head.loc
    q = (centred @ model.head.covariance[0].inverse() * centred).sum(1)
    close(p, chi2.sf(q.detach(), 10), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("normalize", [False, True])
def test_it_is_calibrated_on_average_when_few_rows_are_kept(normalize):
    x, y = blobs([3000, 2000, 1000], 64)
    options = {"covariance_type": "tied", "normalize": normalize, "kept_bytes": 300 * 288}
    models = [FlexibleQDA.from_data(x[:4000] + k, y[:4000], **options) for k in range(3)]
    found = torch.stack([model.familiarity(x[4000:] + k) for k, model in enumerate(models)])
    shares = (found < 0.05).double().mean(1)  # each shift keeps other rows
    # The 5% quantile of 300 rows is off by 1.3 points in the standard deviation.
    assert 0.03 < shares.mean() < 0.07 and (shares - 0.05).abs().max() < 3 * 0.013
    close(models[0].priors, y[:4000].bincount() / 4000, 1e-6)


def test_rounding_is_no_new_value_in_a_constant_column():
    x, y = blobs([50, 50], 4)
    x[:, 0] = 0.1
    model, coarse = (FlexibleQDA.from_data(x, y, dtype=d) for d in (None, torch.bfloat16))
    for p in model.familiarity(x.half()), coarse.familiarity(x), coarse.freeze().familiarity(x):
        assert p.median() > 0.3


def test_log_density_sees_a_length_that_normalize_hides():
    x, y = blobs([20] * 3, 40)
    model = FlexibleQDA.from_data(x, y, normalize=True)
    assert model.log_density(100 * x).max() < model.log_density(x).min()
