"""From a user's data to the rows that a fit works on.

Rows are kept up to a budget of bytes (`kept.py`), and summed into moments beyond it (`moments.py`).
`store.py` holds both, and `statistics.py` is its public face. Start at `gathering.py`, which fills
a store from a fit's arguments, and then read `cleaning.py`, which hands it on as `FitRows`.
"""
