"""A pass changes a model for as long as one layout runs through it. `recomputation` repeats that for checkpoints.

`flat` replaces the attention, so that one row can hold a whole prefix tree. `shared` leaves the rows padded, and runs
the position-wise modules on the distinct prefixes only.
"""
