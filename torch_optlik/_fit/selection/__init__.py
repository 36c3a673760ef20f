"""Choosing a model's settings by the loss of held-out rows.

`held_out.py` decides which rows are held out, and `plan.py` which settings to try. For one choice
of settings, `cross_validation.py` predicts the held-out rows and `trials.py` measures their loss.
Start at `search.py`, which joins these. `paper.py` is the paper's own rule, in place of the search.
"""
