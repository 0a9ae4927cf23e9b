"""The ranks of a sequence group pass the same batch, and each runs a slice of its flat row.

They plan alike, since `group` makes sure that they have the same batch. `slices` then cuts the request, and the mixers
trade tokens for heads (`passes/flat/exchange`). A rank's head scores the tokens that its slice predicts.
"""
