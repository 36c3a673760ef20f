"""The base classes of the two classifiers, `FlexibleQDA` for rows and `SetQDA` for sets.

`predictor.py` has what they share with their frozen forms. `fittable.py` adds what only a model
with parameters needs: taking in a fit or a saved state. Start there. `staleness.py` notices when
training has changed a model since its fit, and `freezing.py` freezes a linear term.
"""
