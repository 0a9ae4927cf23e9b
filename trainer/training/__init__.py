"""`tepo train`. Start reading at `step.py`."""
