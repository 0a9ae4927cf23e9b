"""These are the reports of `python -m tepo_kernels --model`.

`records`, `rollouts` and `tokens` read a user's file into rows, and `savings` counts what we would skip in them.
`model` says how the model runs, and times one update.
"""
