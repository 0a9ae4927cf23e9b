"""The trunk without the work that cannot change the result: padding, and prompts that it has seen.

`plan` is index arithmetic, `attention` follows a plan, `proof` finds whether a model may, and `trunk` runs one.
"""
