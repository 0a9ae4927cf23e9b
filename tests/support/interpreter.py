"""Makes Triton's interpreter faster, without a change to what it computes."""


def patch_the_language_once_a_launch(monkeypatch):
    """The interpreter patches all of `triton.language` again at each call of a helper, which takes much of its time."""
    from triton.runtime import interpreter

    patch_for = interpreter._patch_lang
    launch = interpreter.GridExecutor.__call__
    patches = {}

    def patch_once(function):
        if function.__module__ not in patches:
            patches[function.__module__] = patch_for(function)
        return patches[function.__module__]

    def launch_afresh(*arguments, **options):
        patches.clear()
        return launch(*arguments, **options)

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch_afresh)
