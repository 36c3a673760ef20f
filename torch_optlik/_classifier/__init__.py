"""`FlexibleQDA`: a head, with the further terms of a logit.

Start at `qda.py`, the public class. It shares the way from rows to logits, in `base.py`, with its
frozen form. `fitting.py` runs a fit, and `fitted_state.py` turns the result into a state.
`terms.py` has the kernel step, and `arrays.py` the form in which an estimator pickles a model.
"""
