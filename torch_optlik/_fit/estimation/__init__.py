"""Estimating a model from rows and fixed settings. Nothing here knows of folds or of a search.

Start at `model.py`. Its `estimate` runs the stages in order, and each hands its result to the next:
the pooled covariance and its shrinkage (`shared.py`), each class's own shape (`shapes.py`), the
means (`unlabelled.py`) and the radii (`settings.py`). `terms.py` fits the regressions that add to
the logits, and `head_form.py` turns the result into the Gaussians that a head holds.
"""
