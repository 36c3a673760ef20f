"""Short descriptions of tensors, for a module's `repr`."""

from torch import Tensor

_MOST_LISTED = 5  # More values than this are shown as a range.


def summary(values: Tensor) -> str:
    """Return one number if all the values agree, a list if they are few, or else their range."""
    numbers = values.flatten().tolist()
    texts = [f"{number:.3g}" for number in numbers]
    if len(set(texts)) == 1:
        return texts[0]
    if len(texts) <= _MOST_LISTED:
        return f"[{', '.join(texts)}]"
    return f"{min(numbers):.3g} to {max(numbers):.3g}"
