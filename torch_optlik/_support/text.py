"""Tensors in words."""

from torch import Tensor


def summary(values: Tensor) -> str:
    """For a `repr`: one number if all agree, a short list, or else their range."""
    numbers = values.flatten().tolist()
    texts = [f"{number:.3g}" for number in numbers]
    if len(set(texts)) == 1:
        return texts[0]
    return (
        f"[{', '.join(texts)}]" if len(texts) <= 5 else f"{min(numbers):.3g} to {max(numbers):.3g}"
    )
