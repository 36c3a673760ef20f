"""Kept rows and summed moments, their saved form, and their merging across ranks."""
