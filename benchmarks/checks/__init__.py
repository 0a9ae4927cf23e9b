"""These checks pass or fail, and time nothing. The tests run them too.

`architectures` and `image_architectures` try every model of transformers, and `grader` tries wrong answers.
`inspect_gpu` holds the compiled GPU code to its budgets, with `sample_launches`, `offline_compile` and `assembly`.
"""
