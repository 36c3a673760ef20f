"""Fashion-MNIST (Xiao, Rasul and Vollgraf, Zalando Research), and a small CNN for it."""

import gzip
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

N_FEATURES = 128


def load(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    """Images (N, 1, 28, 28) and labels of the part "train" or "t10k", from gzipped IDX files."""

    def read(kind: str, header_bytes: int) -> Tensor:
        with gzip.open(folder / f"{part}-{kind}-ubyte.gz") as file:
            return torch.from_numpy(
                np.frombuffer(file.read(), np.uint8, offset=header_bytes).copy()
            )

    images = read("images-idx3", 16).reshape(-1, 1, 28, 28)
    return images / 255, read("labels-idx1", 8).long()


def make_backbone(width: int = N_FEATURES, normalised: bool = False) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, width)),
        *[nn.BatchNorm1d(width)] * normalised,
        nn.ReLU(),
    )


def train(
    model: nn.Module, images: Tensor, labels: Tensor, epochs: int, seed: int, sgd: bool = False
) -> None:
    """Batches of 128, on one cycle that peaks at 0.003 for AdamW, or 0.1 for SGD with momentum."""
    optimiser = (torch.optim.SGD if sgd else torch.optim.AdamW)(model.parameters())
    steps = epochs * -(-len(images) // 128)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.1 if sgd else 3e-3, steps)
    order = torch.Generator().manual_seed(seed)
    for _ in range(epochs):
        for batch in torch.randperm(len(images), generator=order).split(128):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimiser.step()
            schedule.step()


@torch.no_grad()
def apply(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(batch) for batch in images.split(500)])
