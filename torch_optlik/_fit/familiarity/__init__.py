"""How a `FlexibleQDA` tells unfamiliar rows.

`signals.py` measures how strange a row looks, both in the fit and when a model is served.
`calibration.py` measures the held-out rows, among which a new row's rank gives its p-value.
"""
