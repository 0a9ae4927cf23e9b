# Each token's clipped ratio is the geometric mean over the tokens up to it.
format: 1
objective: prefix_is
eps: 0.2
