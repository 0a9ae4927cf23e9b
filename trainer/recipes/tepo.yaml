# One clipped ratio for each sequence, the geometric mean of its tokens', and a mean over tokens.
format: 1
objective: tepo
eps: 0.2
