"""The Fisher-Rao geometry of covariance matrices, and the paper's Algorithm 1.

Importing this module loads geoopt. On a torch without TorchScript, such as 2.16, geoopt cannot load
by itself, so import this module first.
"""

# Start at `_spd.py`, which has the distances and geodesics. `_descent.py` builds Algorithm 1 on
# them, `_ball.py` is the manifold for geoopt's optimisers, and `_geoopt.py` imports that package.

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
