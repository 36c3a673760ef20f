"""Checks, conversion of inputs and numerical helpers."""
