"""The paper's optimistic likelihoods as layers, which go where `nn.Linear` would.

Start at `trainable.py`, which has `FisherRaoHead` and `KLHead`. They hold parameters, whose first
values come from `parameters.py`, and score through the methods of `base.py`. `frozen.py` has their
form for serving, `log_odds.py` a head for sigmoid losses, and `ball.py` the same scores for any
batch of Gaussians. Nothing here knows of fitting.
"""
