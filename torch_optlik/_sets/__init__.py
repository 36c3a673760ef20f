"""`SetQDA`, the classifier for sets of rows such as the windows of a signal, and its fit.

A set's logits are a weighted sum of *terms*: an optimistic head, and linear terms that each see one
side of the set. Start with `qda.py` for the public class, and `base.py` for the way from a set to
its logits: `reduction.py` takes the moments and cosines, `scaling.py` changes their units, and
`terms.py` lists the linear terms of `tangent.py`, `bands.py` and `waveform.py`.

A fit reads the sets in `gathering.py`, and scales and sorts them in `preparation.py`. Then `fit.py`
fits each term alone, with `training.py` for the head and `regression.py` for the others, once
`zoom.py` has found the part of the spectrum that counts. Lastly `held_out.py` weighs the terms.
"""
