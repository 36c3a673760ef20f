"""A small cache of recent results."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class LruCache:
    """Unlike `lru_cache` on a method, it takes tensors, and is freed at once with its owner."""

    def __init__(self) -> None:
        self._results: dict[str, dict[Hashable, Any]] = defaultdict(dict)

    def get_or_compute(
        self, function: Callable[..., _Result], *arguments: Any, key: Hashable, size: int = 2
    ) -> _Result:
        """The call's result, unless `key` is among the last `size` that this function had."""
        results = self._results[function.__qualname__]
        if key in results:
            results[key] = results.pop(key)
        else:
            if len(results) >= size:
                del results[next(iter(results))]
            results[key] = function(*arguments)
        return results[key]
