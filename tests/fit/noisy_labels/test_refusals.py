import copy
import re

import pytest
import torch
from torch import nn

from torch_optlik import ClassStatistics, FlexibleQDA

from .data import noisy

CALLS = {
    "one label for each row": lambda x, y: {"data": x, "y": nn.functional.one_hot(y).float()},
    "ClassStatistics does not keep": lambda x, y: {"data": ClassStatistics(6, 3).update(x, y)},
    "cannot be distributed": lambda x, y: {"data": x, "y": y, "distributed": True},
    "noisy_labels must be": lambda x, y: {"data": x, "y": y, "noisy_labels": "auto"},
}


@pytest.mark.parametrize("reason", CALLS)
def test_data_that_cannot_be_audited_are_refused_and_nothing_changes(reason):
    x, y, _ = noisy()
    model = FlexibleQDA(6, 3).fit(x, y, noisy_labels=True)
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match=reason):
        model.fit(**{"noisy_labels": True} | CALLS[reason](x, y))
    assert torch.equal(model(x), before(x)) and str(model.audit) == str(before.audit)


def test_the_papers_rule_is_refused_before_a_row_is_read():
    batches = iter([noisy()[:2]])
    with pytest.raises(ValueError, match='rule="paper"'):
        FlexibleQDA.from_data(batches, noisy_labels=True, rule="paper")
    assert len(list(batches)) == 1


def test_rows_beyond_the_budget_are_refused_with_a_budget_that_is_just_enough():
    x, y, _ = noisy()
    with pytest.raises(ValueError, match="needs all rows at hand") as refusal:
        FlexibleQDA.from_data(x, y, noisy_labels=True, kept_bytes=5000)
    enough = int(re.search(r"Raise it to ([\d,]+),", str(refusal.value))[1].replace(",", ""))
    audit = FlexibleQDA.from_data(x, y, noisy_labels=True, kept_bytes=enough).audit
    assert not audit.suspicion.isnan().any()
    with pytest.raises(ValueError, match="needs all rows at hand"):
        FlexibleQDA.from_data(x, y, noisy_labels=True, kept_bytes=enough - 1)
