"""`SetQDA`, the classifier for sets of rows, and its fit."""
