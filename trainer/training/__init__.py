"""`tepo train`. Start reading at `loop.py`."""
