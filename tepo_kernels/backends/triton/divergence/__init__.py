"""These kernels compare a row of the model's logits with the same row of a target's. One program takes one such pair.

`base.PairStats` defines their words, and docs/distillation.md has the method. A row is cut as `blocks` describes.
"""
