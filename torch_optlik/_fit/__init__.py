"""The fit of `FlexibleQDA`, from a user's rows to everything that a model holds.

`request.py` checks the user's options, and `store/` reads the rows and keeps or sums them.
`estimation/` makes a model from rows and fixed settings. `selection/` searches for the settings by
the loss of held-out rows. `familiarity/` calibrates the p-value of strange rows. Start at
`steps.py`, which calls them in that order. `noisy_labels/` wraps those steps for labels that may be
wrong.
"""
