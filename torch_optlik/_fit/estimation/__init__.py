"""From rows and fixed settings to a model. Nothing here knows of folds."""
