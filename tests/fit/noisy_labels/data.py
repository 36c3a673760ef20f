"""Gaussian classes whose labels come from a known matrix of errors."""

import torch


def classes(sizes, n=6, separation=4.5):
    """Rows in a random order, with their true classes. Class c lies along axis c."""
    true = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    true = true[torch.randperm(len(true))]
    return torch.randn(len(true), n) + separation * torch.eye(n)[true], true


def sampled(chances):
    """A class for each row of chances. Under one seed, `torch.multinomial` varies by version."""
    waiting_times = -(1 - torch.rand(chances.shape, dtype=torch.float64)).log() / chances
    return waiting_times.argmin(1)


def labelled(true, confusion):
    return sampled(torch.as_tensor(confusion)[true])


def even_errors(n_classes, rate):
    return torch.full((n_classes, n_classes), rate / (n_classes - 1)).fill_diagonal_(1 - rate)


def noisy(sizes=(100, 100, 100), rate=0.2, **options):
    x, true = classes(sizes, **options)
    return x, labelled(true, even_errors(len(sizes), rate)), true
