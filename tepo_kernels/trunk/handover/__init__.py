"""A handover gives some tokens the keys, values and states of earlier tokens that do not run with them.

Those come from an earlier piece of the same layer (`between_pieces`), or from an earlier pass (`kept`, `loans`).
`cuts` chooses where the pieces end, and `routes` says which earlier tokens each one needs. `rows` is what the mixers
see of all this. `sums` adds up in fp32 the gradients that several pieces give to one tensor.
"""
