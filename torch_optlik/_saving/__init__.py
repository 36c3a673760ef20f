"""How modules are saved and loaded, so that what one release stored opens in every later one.

Start at `versioned.py`, the base of all our modules. It writes a header (`header.py`), checks a
state before loading it (`entries.py`), and upgrades older formats (`upgrades.py`). Trainable
modules extend it in `hugging_face.py`, and frozen ones in `constants.py`.

The other files serve the classifiers. `writing.py` copies a fit into a module, `fingerprints.py`
shows whether its parameters have changed since, `records.py` names groups of saved tensors, and
`linear_layers.py` holds the linear terms.
"""
