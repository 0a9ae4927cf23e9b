"""This package calls a model.

`forward` runs one layout through it, with `fused_head` in the place of its head. `head_probe` checks that this is
exact, and `routers` collects what a mixture of experts needs for its auxiliary loss.
"""
