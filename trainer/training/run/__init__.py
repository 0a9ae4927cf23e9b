"""A run's folder: its recipe, logs and checkpoints."""
