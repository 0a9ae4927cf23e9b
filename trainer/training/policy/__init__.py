"""This package holds the model under training, and updates it. Start at `policy.py`."""
