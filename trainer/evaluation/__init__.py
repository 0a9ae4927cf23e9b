"""`tepo eval`. Start reading at `run.py`."""
