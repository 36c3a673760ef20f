import io

import pytest
import torch

from torch_optlik import FlexibleQDA, KLHead, LogOddsHead, SetQDA
from torch_optlik._gaussians.sets import Sets

from ..helpers import HEADS, Operations, blobs, close, every_ball, every_structure, random_head


@pytest.mark.slow
@every_ball
@pytest.mark.parametrize("n", [1, 2, 10, 300])
def test_float32_scores_hold_at_every_distance_and_radius(ball, n):
    radii = [0, 1e-6, 1e-3, 0.1, 1, 5, 20, 50]
    head = HEADS[ball["divergence"]](n, 8, radii, ambiguity=ball["ambiguity"])
    head.loc.data.zero_()
    x = torch.zeros(2001, n)
    x[1:, 0] = torch.logspace(-12, 15, 2000)
    found = head.freeze()(x)
    close(found, head.double()(x.double()), 1e-4)


def test_a_frozen_classifier_answers_as_the_original():
    x, y = blobs([30, 30, 30], 4)
    model = FlexibleQDA(4, 3, priors=[1, 0, 2]).fit([(x, y)])
    frozen, x = model.freeze(), torch.cat([x, 1e30 * x])
    close(frozen(x), model(x), 1e-5)
    close(frozen.predict_proba(x), model.predict_proba(x), 1e-5)
    close(frozen.log_density(x[:90]), model.log_density(x[:90]), 1e-5)
    assert frozen.predict(x).equal(model.predict(x))


def test_gradients_reach_the_rows():
    head, x = random_head(4, 3, "lowrank").float(), torch.randn(50, 4, requires_grad=True)
    close(*(torch.autograd.grad(form(x).sum(), x)[0] for form in (head.freeze(), head)), 1e-3)


def test_no_constant_is_computed_again():
    frozen = FlexibleQDA(32, 20, covariance_type="lowrank").freeze()
    with Operations() as operations:
        frozen(torch.randn(1, 32))
    assert operations.largest <= 20 * 8 and len(operations.names) < 50


def test_it_saves_loads_and_keeps_its_precision_in_a_half_precision_network():
    first, second = (random_head(4, 3, "lowrank").float().freeze() for _ in range(2))
    x, file = torch.randn(5, 4), io.BytesIO()
    second.load_state_dict(first.state_dict())
    torch.save(second.bfloat16(), file)
    file.seek(0)
    close(torch.load(file, weights_only=False)(x), first(x), 0)
    close(first(x.double()), first(x), 1e-5)


def test_a_state_loads_into_float64_and_the_other_way_is_explained():
    x, y = blobs([30] * 3, 4)
    model, other = FlexibleQDA(4, 3).fit(x, y), FlexibleQDA(4, 3, dtype=torch.float64).freeze()
    other.load_state_dict((narrow := model.freeze()).state_dict())
    close(other(x), narrow(x), 1e-4)
    with pytest.raises(ValueError, match=r"frozen in float64.*double\(\).freeze"):
        narrow.load_state_dict(FlexibleQDA(4, 3).double().freeze().state_dict())
    close(narrow(x), model(x), 1e-4)


def test_a_state_of_other_radii_loads_and_one_of_other_options_changes_nothing():
    first, second = (HEADS["fisher_rao"](6, 3, radius).freeze() for radius in (0.5, 5))
    x = torch.randn(9, 6)
    assert first.table_coefficients.shape != second.table_coefficients.shape
    second.load_state_dict(first.state_dict())
    with pytest.raises(ValueError, match="divergence"):
        second.load_state_dict(HEADS["kl"](6, 3, 50).freeze().state_dict())
    close(second(x), first(x), 0)


@every_structure
def test_it_scores_the_sets_that_a_classifier_hands_it(covariance_type):
    head, xs = random_head(4, 3, covariance_type).float(), torch.randn(5, 6, 4)
    sets = Sets.of(xs, torch.ones(5, 6, dtype=torch.bool))
    close(head.freeze()(sets), head.set_log_prob(xs) / 6, 1e-5)


@every_structure
def test_a_frozen_head_has_the_originals_methods(covariance_type):
    head = random_head(4, 3, covariance_type).float()
    frozen, xs = head.freeze(), torch.randn(5, 6, 4)
    mask = torch.arange(6) < torch.arange(2, 7)[:, None]
    close(frozen.set_log_prob(xs, mask), head.set_log_prob(xs, mask), 1e-5)
    close(frozen.covariance, head.covariance, 1e-5)
    for method in "optimistic_gaussian", "optimistic_set_gaussian":
        close(*(getattr(form, method)(xs).covariance_matrix for form in (frozen, head)), 1e-4)


@pytest.mark.parametrize("kind", [KLHead, LogOddsHead, FlexibleQDA, SetQDA])
def test_every_frozen_model_refuses_a_radius(kind):
    model = kind(4, 3)
    frozen = model.freeze()
    for radius in 2, "robust", model.radius + 1:
        with pytest.raises(AttributeError, match="frozen model keeps its radius"):
            frozen.radius = radius
    head = getattr(frozen, "head", frozen)
    with pytest.raises(AttributeError, match="frozen model keeps its radius"):
        head.radius *= 2
    close(head.radius, model.radius, 0)


def test_a_frozen_radius_can_still_be_loaded_and_cast():
    frozen, other, x = KLHead(4, 3).freeze(), KLHead(4, 3, 2).freeze(), torch.randn(5, 4)
    frozen.load_state_dict(other.state_dict(), assign=True)
    for name, buffer in list(frozen.named_buffers()):
        setattr(frozen, name, buffer.double())
    close(frozen.radius, [2] * 3)
    close(frozen(x.double()), other(x), 1e-5)
