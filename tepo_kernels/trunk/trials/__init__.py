"""This package finds out by experiment how a model may run.

`modes` chooses the fastest exact mode. Each of its checks is a `trial`, which runs inside a `sandbox` and allows for
the model's own `rounding`. `leaks` names the layer that made a check fail. `comparison` checks a trainer's first step.
"""
