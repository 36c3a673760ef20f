"""The fit of `FlexibleQDA`. `steps.py` lists what it does, in order."""
