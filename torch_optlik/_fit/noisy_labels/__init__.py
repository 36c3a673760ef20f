"""A fit through labels that may be wrong, on top of the ordinary fit, which knows nothing of it.

Start at `steps.py`. A first search settles the settings, under which `held_out_logits.py` predicts
every row from the others. `label_model.py` fits a model of the labels' errors to those predictions,
and `right_labels.py` corrects it by any validation rows. `judgement.py` turns that into each row's
chance of each true class, and `relabelling.py` hands those to a second fit. `read_order.py` leads
back to the user's rows, and `audit.py` is what they receive.
"""
