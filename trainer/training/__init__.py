"""This package is `tepo train`.

`loop.py` runs the steps, and logs and saves between them. One step is `Trainer.step` in `step/trainer.py`, and one
update is `Policy.update` in `policy/policy.py`. `run/` keeps the run's folder.
"""
