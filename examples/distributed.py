"""Train a network with a FlexibleQDA head on several processes, then refit the head exactly.

Run it with: torchrun --standalone --nproc-per-node 2 examples/distributed.py
"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torch_optlik import FlexibleQDA


def main() -> None:
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(0)
    pixels, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels))
    x, y = torch.tensor(pixels / 16).float()[order], torch.tensor(labels)[order]
    train, test = TensorDataset(x[:1400], y[:1400]), TensorDataset(x[1400:], y[1400:])

    backbone, qda = nn.Sequential(nn.Linear(64, 32), nn.ReLU()), FlexibleQDA(32, 10)
    network = nn.parallel.DistributedDataParallel(nn.Sequential(backbone, qda))
    optimiser = torch.optim.AdamW(network.parameters(), lr=0.01)
    sampler: DistributedSampler[int] = DistributedSampler(train)
    for epoch in range(3):
        sampler.set_epoch(epoch)
        for rows, targets in DataLoader(train, batch_size=32, sampler=sampler):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(rows), targets).backward()
            optimiser.step()

    # DistributedSampler repeats rows to even out the shards, which a fit does not need.
    shard = DataLoader(train, batch_size=256, sampler=range(rank, len(train), ranks))
    qda.fit(shard, backbone=backbone, distributed=True)
    if rank == 0:
        result = qda.evaluate(DataLoader(test, batch_size=256), backbone=backbone)
        print(f"test accuracy {result.accuracy:.3f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
