"""The paper's optimisation problem: the most favourable Gaussian within a ball.

The nominal Gaussian is always N(0, I) here, since the callers whiten their rows first. So these
modules know nothing of classes or covariance structures. Start at `scalar.py`, which solves the
problem for one row. `spectral.py` solves it for a set of rows, and `table.py` stores one row's
solution for serving. docs/mathematics.md derives the formulas, in the same symbols.
"""
