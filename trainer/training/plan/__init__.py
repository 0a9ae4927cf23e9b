"""This package is `tepo plan`. `summary.py` checks and describes a run, and `budget.py` estimates its memory."""
