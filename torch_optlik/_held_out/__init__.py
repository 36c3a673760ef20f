"""What any classifier does with held-out samples, whether they are rows or sets.

`folds.py` splits the samples into folds. `loss.py` weighs the terms of a logit by the held-out
loss, and is the place to start. `logistic.py` fits a regression to several folds at once,
`novelty.py` turns held-out samples into p-values, and `report.py` tells the user what happened.
"""
