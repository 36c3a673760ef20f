import math

import pytest
import torch

from torch_optlik import FisherRaoHead, functional

from ..helpers import close, eye, randn, random_head


def test_the_covariance_is_the_shared_one_plus_the_directions():
    head = random_head(5, 3, "lowrank", rank=2)
    coupling, log_scale, directions = (
        parameter / math.sqrt(5) for parameter in (head.coupling, head.log_scale, head.directions)
    )
    scale = ((eye(5) + coupling[0].tril(-1)) / log_scale.exp()).inverse()
    own = eye(5) + directions.mT @ directions
    close(head.covariance, scale @ own @ scale.T)


def test_float32_holds_along_very_wide_directions():
    head = random_head(16, 12, "lowrank", rank=1)
    head.directions.data *= 100
    normals = torch.distributions.MultivariateNormal(head.loc, head.covariance)
    x = normals.sample().float()
    close(head.float()(x), head.double()(x.double()), 1e-4)


def test_a_head_of_a_thousand_classes_is_light():
    head = FisherRaoHead(2048, 1000, covariance_type="lowrank", device="meta")
    assert sum(tensor.nbytes for tensor in head.state_dict().values()) < 100e6


def test_what_it_cannot_take_is_refused():
    with pytest.raises(ValueError, match="rank must be a positive integer; got 0"):
        FisherRaoHead(3, 2, covariance_type="lowrank", rank=0)
    moments = randn(1, 2), eye(2)[None]
    for call in (
        lambda **options: FisherRaoHead.from_moments(*moments, **options),
        lambda **options: functional.optimistic_log_prob(randn(2), *moments, 0.5, **options),
        lambda **options: functional.class_moments(randn(2, 2), torch.arange(2), 2, **options),
    ):
        with pytest.raises(ValueError, match='no form as plain covariances. Use "full"'):
            call(covariance_type="lowrank")


def test_float32_holds_for_nearly_parallel_directions_up_to_the_stated_length():
    head = FisherRaoHead(32, 10, covariance_type="lowrank", rank=4)
    along = torch.nn.functional.normalize(torch.randn(10, 1, 32), dim=2)
    head.directions.data = (50 * along + 0.1 * torch.randn(10, 4, 32)) / head._pace
    x = torch.randn(50, 32)
    close(head(x), head.double()(x.double()), 1e-4)
