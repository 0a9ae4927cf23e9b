"""These modules give a KL or a JSD between the model's distribution and a target's, over the whole vocabulary.

`logits` has the public function. `comparison` checks what is compared, and `target` lines the target's ids up with the
model's. `rows` has the steps around the kernels, which the fused head takes too.
"""
