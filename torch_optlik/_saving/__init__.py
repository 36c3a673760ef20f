"""Saved states of modules: their headers and keys, and the upgrades of older formats."""
