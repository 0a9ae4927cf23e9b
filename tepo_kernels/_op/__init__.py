"""These are the ops that start from logits. Start reading at `loss.py`.

A public function checks its arguments once, and all that follows reads them from records. A `Softmax` says how logits
become probabilities, a `LogitsCall` says which logits and labels, and an `Objective` holds the rest of the loss.

`autograd` has the hand-derived backward, and reaches the back ends through `primitives`. `chosen`, `support` and
`sharded` each add one feature to that path. `divergence` compares two sets of logits.
"""
