# grpo without a few tokens whose advantage and log-prob covary strongly.
format: 1
objective: clip_cov
eps: 0.2
share: 2.0e-4
