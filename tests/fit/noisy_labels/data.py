"""Gaussian classes whose labels come from a known matrix of errors."""

import torch


def classes(sizes, n=6, separation=4.5):
    """Rows in a random order, with their true classes. Class c lies along axis c."""
    true = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    true = true[torch.randperm(len(true))]
    return torch.randn(len(true), n) + separation * torch.eye(n)[true], true


def labelled(true, confusion):
    return torch.multinomial(torch.as_tensor(confusion)[true], 1)[:, 0]


def even_errors(n_classes, rate):
    return torch.full((n_classes, n_classes), rate / (n_classes - 1)).fill_diagonal_(1 - rate)


def noisy(sizes=(100, 100, 100), rate=0.2, **options):
    x, true = classes(sizes, **options)
    return x, labelled(true, even_errors(len(sizes), rate)), true
