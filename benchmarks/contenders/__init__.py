"""This package holds what the benchmarks time.

`loss`, `head` and `support` race our ops beside the functions in `peers`. `updates` runs a whole model's forward and
backward, packed and as it is. `trainers` and `verl_worker` run whole trainers, in processes of their own.
"""
