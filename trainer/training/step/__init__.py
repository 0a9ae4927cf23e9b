"""This package takes one step: it deals out problems, samples a rollout and trains on it. Start at `trainer.py`."""
