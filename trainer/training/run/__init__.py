"""This package keeps a run's folder, with its recipe, its logs and its checkpoints."""
