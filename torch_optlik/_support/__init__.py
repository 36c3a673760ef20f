"""Helpers that every other layer may use, and that know nothing of any model.

`checks.py` refuses bad arguments, and `inputs.py` turns what users pass into tensors. Start with
those two. `numerics.py`, `decompositions.py`, `matrix_functions.py` and `derivatives.py` hold the
numerical routines. `formats.py` has the version of saved states, and `text.py` puts a tensor into a
few words.
"""
