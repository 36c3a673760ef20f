"""One pass over a user's labelled data, through a backbone if there is one."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, Generic, TypeVar

from .._support.checks import as_count
from . import batches
from .backbones import Backbone, device_of
from .groups import is_key
from .progress import shown

_Samples = TypeVar("_Samples")


class Walk(Generic[_Samples]):
    """It passes checked samples on, and learns any size that it was not told.

    Samples may have *extras*, such as their groups. Whole data have an array for each, and batches
    hold it at a key or a position.
    """

    noun: str  # for the samples

    def __init__(
        self,
        n: int | None,
        n_classes: int | None,
        backbone: Backbone | None = None,
        ignore_index: int = -100,
        progress: bool | None = False,
    ) -> None:
        self.n = None if n is None else as_count("in_features", n)
        self.n_classes = None if n_classes is None else as_count("n_classes", n_classes)
        self.least_classes = n_classes or 1  # soft labels show classes that have no rows
        # Where the first features arrived. Until any do, where the backbone is.
        self.device = None if backbone is None else device_of(backbone)
        self.backbone, self._ignore_index, self.progress = backbone, ignore_index, progress
        self._has_features = False
        self._keys: dict[str, Any] = {}  # of the extras in the training batches

    def read(self, data: Any, y: Any, consume: Callable[[_Samples], object], **extras: Any) -> None:
        extras = {name: value for name, value in extras.items() if value is not None}
        for name, value in extras.items():
            if is_key(value) != (y is None):
                raise ValueError(
                    f"with whole {self.noun} and y, {name} must have an entry for each. With "
                    f"batches, it must be a key or a position in a batch. Got "
                    f"{type(value).__name__}."
                )
        self._keys = extras if y is None else {}
        self._read("batch {}", data, y, consume, extras)

    def read_validation(self, data: Any, consume: Callable[[_Samples], object]) -> None:
        data, y = batches.validation_data(data)
        extras = {name: key for name, key in self._keys.items() if name == "mask" and y is None}
        self._read("validation batch {}", data, y, consume, extras)

    def _read(
        self, name: str, data: Any, y: Any, consume: Callable[..., object], extras: dict[str, Any]
    ) -> None:
        found = batches.labelled_batches(data, y, self._cuts(), self.noun, **extras)
        keys = extras if y is None else {extra: 2 + k for k, extra in enumerate(extras)}
        self._pass_over(found, name, partial(self._labelled, keys), consume)

    def _pass_over(
        self,
        data: Iterable[Any],
        name: str,
        convert: Callable[[Any, Backbone], Iterator[_Samples]],
        consume: Callable[[_Samples], object],
    ) -> None:
        with batches.running(self.backbone) as run:
            numbered = enumerate(shown(data, "Reading", self.progress))
            parts = (_named(convert(batch, run), name.format(k)) for k, batch in numbered)
            for samples in self._in_blocks(chain.from_iterable(parts)):
                consume(samples)

    def _labelled(self, keys: dict[str, Any], batch: Any, run: Backbone) -> Iterator[_Samples]:
        extras = {name: batches.without_entry(batch, key)[1] for name, key in keys.items()}
        for name, key in keys.items():
            if extras[name] is None:
                raise ValueError(f"{name}={key!r} must be a key or a position of each batch")
        yield from self._samples(batch, keys, extras, run)

    def _without_extras(self, batch: Any) -> Any:
        """Other loaders may be like the training one, and their extras are no input."""
        for key in self._keys.values() if isinstance(batch, Mapping) else ():
            batch = batches.without_entry(batch, key)[0]
        return batch

    def _note_arrival(self, features: Any) -> None:
        if not self._has_features:
            self.device, self._has_features = features.device, True

    def _samples(
        self, batch: Any, keys: dict[str, Any], extras: dict[str, Any], run: Backbone
    ) -> Iterator[_Samples]:
        raise NotImplementedError

    def _cuts(self) -> batches.Cuts:
        raise NotImplementedError

    def _in_blocks(self, parts: Iterator[_Samples]) -> Iterator[_Samples]:
        return parts


def _named(samples: Iterator[_Samples], where: str) -> Iterator[_Samples]:
    """Errors of the consumer are not the batch's, and pass as they are."""
    try:
        yield from samples
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        raise ValueError(f"{where}: {error}").with_traceback(error.__traceback__) from None
