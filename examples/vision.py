"""Give a ResNet a FlexibleQDA head, train it by a usual recipe, then freeze it and export it.

It needs transformers, onnxscript and onnxruntime. The images are scikit-learn's digits.
Run it with: python examples/vision.py digits.onnx [--model microsoft/resnet-50]
"""

import argparse
from typing import Any

import onnxruntime
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from transformers import ResNetConfig, ResNetForImageClassification

from torch_optlik import FlexibleQDA


def digits() -> tuple[Tensor, Tensor]:
    pixels, labels = load_digits(return_X_y=True)
    images = torch.tensor(pixels / 8 - 1).float().view(-1, 1, 8, 8).expand(-1, 3, 8, 8)
    order = torch.randperm(len(labels))
    return nn.functional.interpolate(images, 32)[order], torch.tensor(labels)[order]


def trained(network: nn.Module, images: Tensor, labels: Tensor, epochs: int) -> Any:
    """With mixup, label smoothing and weight decay. It returns a moving average (EMA)."""
    groups = [
        {"params": [p for p in network.parameters() if p.ndim > 1], "weight_decay": 0.05},
        {"params": [p for p in network.parameters() if p.ndim <= 1], "weight_decay": 0.0},
    ]
    optimiser = torch.optim.AdamW(groups, lr=2e-3)
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    network.train()
    for _ in range(epochs):
        for batch in torch.randperm(len(images)).split(50):
            share = torch.distributions.Beta(0.2, 0.2).sample()
            x, y = images[batch], nn.functional.one_hot(labels[batch], 10).float()
            x, y = x.lerp(x.flip(0), share), y.lerp(y.flip(0), share)
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(x).logits, y, label_smoothing=0.1).backward()
            optimiser.step()
            average.update_parameters(network)
    return average.module.eval()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the ONNX file to write")
    parser.add_argument("--model", help="a pretrained ResNet; by default, a tiny new one")
    parser.add_argument("--epochs", type=int, default=5)
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    images, labels = digits()

    network: Any
    if options.model:
        network = ResNetForImageClassification.from_pretrained(options.model)
    else:
        tiny = ResNetConfig(embedding_size=16, hidden_sizes=[32, 64], depths=[1, 1])
        network = ResNetForImageClassification(tiny)
    n = network.classifier[-1].in_features
    network.classifier[-1] = FlexibleQDA(n, 10, covariance_type="lowrank")
    network = trained(network, images[:1400], labels[:1400], options.epochs)

    network.classifier[-1] = network.classifier[-1].freeze()
    shapes = ({0: torch.export.Dim("images")},)
    torch.onnx.export(network, (images[:2],), options.output, dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(options.output)
    (logits,) = session.run(None, {"pixel_values": images[1400:].numpy()})
    accuracy = (torch.tensor(logits).argmax(1) == labels[1400:]).float().mean()
    difference = (network(images[1400:]).logits - torch.tensor(logits)).abs().max()
    print(f"ONNX: {accuracy:.2%} correct; its logits are within {difference:.5f} of torch's")


if __name__ == "__main__":
    main()
