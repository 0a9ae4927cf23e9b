# One clipped ratio for each token, and a mean over tokens.
format: 1
objective: grpo
eps: 0.2
