"""Narrow heads under a fast recipe, with and without the brake on their covariances.

One run's loss has a deviation of about 0.4, so it takes many seeds to compare them with nn.Linear.
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from torch_optlik import FisherRaoHead, KLHead
from torch_optlik._heads import parameters

from .report import print_table

ROWS, COLUMNS, CLASSES, STEPS = 1280, 256, 10, 60


def training_loss(make_head: Callable[[int, int], nn.Module], n: int, seed: int) -> float:
    """Return the loss after SGD at 0.1, with a layer of `n` ReLUs before the head."""
    torch.manual_seed(seed)
    y = torch.arange(ROWS) % CLASSES
    x = (3 * torch.randn(ROWS, COLUMNS) + torch.randn(CLASSES, COLUMNS)[y]).relu()
    network = nn.Sequential(nn.Linear(COLUMNS, n), nn.ReLU(), make_head(n, CLASSES))
    optimiser = torch.optim.SGD(network.parameters(), 0.1, momentum=0.9)
    for batch in torch.randperm(64 * STEPS).remainder(ROWS).split(64):
        optimiser.zero_grad()
        cross_entropy(network(x[batch]), y[batch]).backward()
        optimiser.step()
    return cross_entropy(network(x), y).item()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--widths", nargs="+", type=int, default=[8, 24])
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)

    def cell(make_head: Callable[[int, int], nn.Module], n: int) -> str:
        losses = np.array([training_loss(make_head, n, seed) for seed in range(options.seeds)])
        is_finite = np.isfinite(losses)
        mean = f"{losses[is_finite].mean():.2f}" if is_finite.any() else ""
        return mean if is_finite.all() else f"{mean} ({(~is_finite).sum()} diverged)"

    rows = []
    for n in options.widths:
        linear = cell(nn.Linear, n)
        for kind, structure in product((FisherRaoHead, KLHead), ("diag", "full")):
            make_head = partial(kind, covariance_type=structure)
            braked = cell(make_head, n)
            with patch.object(parameters, "_STRONGEST_BRAKE", 1):
                unbraked = cell(make_head, n)
            rows.append([f"{kind.__name__}, {structure}, {n}", linear, braked, unbraked])
    header = ["head, features", "nn.Linear", "the head", "without its brake"]
    print_table(f"Training loss, in the mean of {options.seeds} seeds", header, rows)


if __name__ == "__main__":
    main()
