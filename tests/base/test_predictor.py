import pytest
import torch

from torch_optlik._base.predictor import lowest_logits


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_lowest_logits_keep_a_loss_finite_and_rule_out_a_class_of_prior_zero(dtype):
    floor = lowest_logits(torch.tensor([0.0, 0.1, 0.9], dtype=dtype))
    assert floor.softmax(0).tolist() == [0, 0.5, 0.5]
    labels = torch.zeros(1000, dtype=torch.long)
    assert torch.nn.functional.cross_entropy(floor.expand(1000, 3), labels).isfinite()
