"""From a user's data, labels and backbone to checked rows or sets.

Start at `walk.py`, the one pass over the data, which `reader.py` completes for rows and `sets.py`
for sets. It takes each batch apart (`batches.py`), runs the backbone if there is one
(`backbones.py`), and matches the features with their labels and groups (`features.py`,
`groups.py`). Rows leave this folder as `Rows` (`rows.py`).

`progress.py` draws the progress bars, and `evaluation.py` totals a pass's accuracy and loss.
"""
