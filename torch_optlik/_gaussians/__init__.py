"""The covariance structures, and the scoring on top of them."""
