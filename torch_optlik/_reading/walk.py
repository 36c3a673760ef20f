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
    """A pass over labelled data, which hands checked samples to a function of the caller's.

    A subclass says what a sample is, a row or a set, and how a batch becomes samples. The walk
    learns the number of features `n` from the first batch, unless it was told.

    Samples may have *extras*, such as their groups. Whole data have an array for each, and batches
    hold it at a key or a position.
    """

    noun: str  # what errors call the samples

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
        self.least_classes = n_classes or 1  # Soft labels can show classes that have no rows.
        # This is where the first features arrived. Until any do, it is the backbone's device.
        self.device = None if backbone is None else device_of(backbone)
        self.backbone = backbone
        self.progress = progress
        self._ignore_index = ignore_index
        self._has_features = False
        self._keys: dict[str, Any] = {}  # where the training batches hold each extra

    def read(self, data: Any, y: Any, consume: Callable[[_Samples], object], **extras: Any) -> None:
        """Hand the samples of whole data and `y`, or of batches if `y` is None, to `consume`."""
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
        """Hand the samples of a pair (x, y), or of a loader, to `consume`."""
        data, y = batches.validation_data(data)
        self._read("validation batch {}", data, y, consume, extras={})

    def _read(
        self, name: str, data: Any, y: Any, consume: Callable[..., object], extras: dict[str, Any]
    ) -> None:
        """Read labelled data. Errors call a batch by `name`, which has a {} for its number."""
        labelled = batches.labelled_batches(data, y, self._cuts(), self.noun, **extras)
        # In the batches that are cut from whole data, the extras follow the inputs and the labels.
        keys = extras if y is None else {extra: 2 + k for k, extra in enumerate(extras)}
        self._pass_over(labelled, name, partial(self._labelled, keys), consume)

    def _pass_over(
        self,
        data: Iterable[Any],
        name: str,
        convert: Callable[[Any, Backbone], Iterator[_Samples]],
        consume: Callable[[_Samples], object],
    ) -> None:
        """Turn each batch into samples with `convert`, and hand those to `consume`."""
        with batches.running(self.backbone) as run:
            numbered = enumerate(shown(data, "Reading", self.progress))
            parts = (_named(convert(batch, run), name.format(k)) for k, batch in numbered)
            for samples in self._in_blocks(chain.from_iterable(parts)):
                consume(samples)

    def _labelled(self, keys: dict[str, Any], batch: Any, run: Backbone) -> Iterator[_Samples]:
        """Find a batch's extras at their `keys`, and yield its samples."""
        extras = {}
        for name, key in keys.items():
            _, extras[name] = batches.without_entry(batch, key)
            if extras[name] is None:
                raise ValueError(f"{name}={key!r} must be a key or a position of each batch")
        yield from self._samples(batch, keys, extras, run)

    def _without_extras(self, batch: Any) -> Any:
        """Return a mapping without the training batches' extras, which are no backbone's input.

        A loader of validation or unlabelled data may hold them too.
        """
        if isinstance(batch, Mapping):
            for key in self._keys.values():
                batch, _ = batches.without_entry(batch, key)
        return batch

    def _note_arrival(self, features: Any) -> None:
        """Remember the device of the first features."""
        if not self._has_features:
            self.device = features.device
            self._has_features = True

    def _samples(
        self, batch: Any, keys: dict[str, Any], extras: dict[str, Any], run: Backbone
    ) -> Iterator[_Samples]:
        """Yield the checked samples of one batch. `run` turns its inputs into features."""
        raise NotImplementedError

    def _cuts(self) -> batches.Cuts:
        """Return the function that cuts whole data into batches."""
        raise NotImplementedError

    def _in_blocks(self, parts: Iterator[_Samples]) -> Iterator[_Samples]:
        """Regroup the samples for the consumer. By default they stay as the batches gave them."""
        return parts


def _named(samples: Iterator[_Samples], where: str) -> Iterator[_Samples]:
    """Yield the samples, and put `where` before the message of a ValueError that they raise.

    The consumer's own errors are not the batch's, and so never pass through here.
    """
    try:
        yield from samples
    except ValueError as error:
        if type(error) is not ValueError:  # A subclass must reach whoever catches it.
            raise
        raise ValueError(f"{where}: {error}").with_traceback(error.__traceback__) from None
