"""The fused head goes from hidden states to log-probs or to the loss, and never holds more than a window of logits.

`linear` has the public functions, and `options` checks their arguments. `tepo` and `logprobs` are their autograd
functions. Both slide a `window` over the tokens, which calls the row kernels and the matrix `products`. `sharded`
serves a vocabulary that is split among ranks, and `support` serves a sampler's few candidates.
"""
