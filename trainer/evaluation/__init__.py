"""This package is `tepo eval`. Start at `run.py`."""
