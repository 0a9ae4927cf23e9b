"""Here the window holds the logits of two heads: the model's and a target's.

`linear` has the public function, and `call` checks its arguments. `work` is what is computed on the rows, and `loss`
is the autograd function that needs only four matrix products.
"""
