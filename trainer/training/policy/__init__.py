"""The model under training, and its updates. Start reading at `policy.py`."""
