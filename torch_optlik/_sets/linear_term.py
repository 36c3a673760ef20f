"""What every linear term of a set's logits has: features of the set, and a layer on top of them."""

from abc import ABC, abstractmethod

from torch import Tensor

from .reduction import ReducedSets


class LinearTerm(ABC):
    """The recipe for one term's features. The model holds the term's layer and its reference.

    The *reference* is a Cholesky factor, or one for each band, against which the term measures a
    set. If the term does not see the channels' correlations, it holds their deviations instead.
    """

    name: str  # in the report
    sees: str  # what the report says that the term sees
    least_rows: int  # A fit skips the term if the median set is shorter.
    layer_path: str  # where the model keeps the layer. This is part of the saved format.
    reference_key: str  # likewise for the reference

    @abstractmethod
    def n_features(self, n: int, correlates: bool) -> int:
        """Return the number of features for n channels, with or without their correlations."""

    def blank_reference(self, identity: Tensor) -> Tensor:
        """Return the reference before any fit, from an identity matrix or a vector of ones."""
        return identity.clone()

    @abstractmethod
    def fit_reference(self, sets: ReducedSets, labels: Tensor, correlates: bool) -> Tensor:
        """Return the reference that suits these scaled training sets."""

    @abstractmethod
    def features(self, sets: ReducedSets, reference: Tensor) -> Tensor:
        """Return the features (b, n_features) of scaled sets."""
