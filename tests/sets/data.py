"""Generated sets."""

import math

import torch

from ..helpers import eye, randn


def signals(count, size=12, n=4, classes=3, effect=0.35):
    """Classes with the same mean, which mix their channels in their own ways. And the truth."""
    y, mixing = torch.arange(count) % classes, eye(n) + effect * randn(classes, n, n)
    xs = randn(count, size, n) @ mixing[y]
    truth = torch.distributions.MultivariateNormal(0 * mixing[:, 0], mixing.mT @ mixing)
    return xs.float(), y, truth.log_prob(xs[..., None, :]).sum(1)


def windows(differ_in, count, size=64, n=3):
    """Two classes in white noise, which differ in one way alone."""
    y, time = torch.arange(count) % 2, torch.arange(size) + 0.5
    noise, sign = torch.randn(count, size, n), (2 * y - 1)[:, None, None]
    if differ_in == "covariance":
        return noise + 0.5 * sign * noise.roll(1, 2), y
    if differ_in == "waveform":
        return noise + 0.4 * sign * (2 * math.pi * time / size).cos()[:, None], y
    angles = (1.3 + 0.4 * sign) * time[:, None] + 2 * math.pi * torch.rand(count, 1, n)
    return noise + angles.sin(), y


def rhythms(count, rate):
    """One second of white noise in two channels, and in the first a rhythm of 9 or of 12 Hz."""
    y, seconds = torch.arange(count) % 2, torch.arange(rate) / rate
    xs = torch.randn(count, rate, 2) * math.sqrt(rate / 64)  # the same noise in each Hz
    angles = 2 * math.pi * ((9 + 3 * y[:, None]) * seconds + torch.rand(count, 1))
    xs[..., 0] += 1.2 * angles.sin()
    return xs, y


def weights_in(report, column="weight"):
    """Of the terms, by name."""
    header, *rows = str(report)[str(report).index("Term ") :].splitlines()
    return {row.split()[0]: float(row[header.index(column) :].split()[0]) for row in rows}
