"""The Fisher-Rao geometry of covariance matrices, and the paper's Algorithm 1."""

from ._ball import FisherRaoBall
from ._descent import (
    DescentConstants,
    DescentResult,
    descent_constants,
    projected_geodesic_descent,
)
from ._spd import fisher_rao_distance, geodesic, kl_divergence, project_to_ball

__all__ = [
    "DescentConstants",
    "DescentResult",
    "FisherRaoBall",
    "descent_constants",
    "fisher_rao_distance",
    "geodesic",
    "kl_divergence",
    "project_to_ball",
    "projected_geodesic_descent",
]
