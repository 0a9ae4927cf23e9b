"""One step: problems, a rollout, and what is made of it. Start reading at `trainer.py`."""
