"""What the public module `plots` needs besides drawing.

Start at `subject.py`, which finds the torch model, the rows and the names in whatever a plot was
given. `pipelines.py` does that for a scikit-learn pipeline. `planes.py` chooses the plane in which
decision regions are drawn, and `head_view.py` looks at a classifier as its head does.
"""
