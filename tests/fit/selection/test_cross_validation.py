import pytest
import torch

from torch_optlik._fit.request import Request
from torch_optlik._fit.selection.cross_validation import CrossValidation
from torch_optlik._fit.selection.held_out import hold_out
from torch_optlik._fit.selection.plan import make_plan
from torch_optlik._fit.steps import _profile
from torch_optlik._held_out import logistic

from ...helpers import DOUBLE, blobs, close, stored


@pytest.mark.parametrize(
    "options", [{"kernel": "auto"}, {"pooling": 0.5, "linear": True}, {"covariance_type": "diag"}]
)
def test_each_steps_shortcut_gives_what_a_fit_from_the_rows_gives(options, monkeypatch):
    """A step that names too late a shortcut would judge its setting by stale results."""
    monkeypatch.setattr(logistic, "_TOLERANCE", 1e-12)
    data = stored(*blobs([30, 30, 6], 20, dtype=DOUBLE))
    data = data._replace(request=Request.checked(**options), unlabelled=data.training.rows)
    held_out = hold_out(data)
    plan = make_plan(data.request, _profile(data, held_out))
    cross_validation = CrossValidation(data, held_out, plan.rank, DOUBLE)
    earlier = cross_validation.predict(plan.start)
    assert len(plan.steps) >= 5
    for step in plan.steps:
        settings = earlier.settings._replace(**step.changes[min(1, len(step.changes) - 1)])
        expected = cross_validation.predict(settings)
        found = step.shortcut(earlier, settings) if step.shortcut else expected
        assert found.logits.keys() == expected.logits.keys()
        close(torch.stack([*found.logits.values()]), torch.stack([*expected.logits.values()]), 1e-4)
        earlier = expected
