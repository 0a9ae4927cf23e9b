"""The fused head goes from hidden states to log-probs or to a loss, and never holds more than a window of logits.

`linear` and `chosen` have the public functions, and `call` checks their arguments. A `window` slides over the tokens
and runs the matrix `products`. It does not know what is computed on its rows: that is a `RowWork`, such as `labels`.

There are two ways back. A value for each token must wait for its upstream gradient (`per_token`). A loss knows its
gradient at once (`early`, which `tepo` uses). `divergence` compares two heads, in either way. `support` serves a
sampler's few candidates, and needs no window.
"""
