"""These functions wrap the private names of accelerate that we rely on."""

from torch import nn


def name_of_the_own_forward(module: nn.Module) -> str:
    """Returns the attribute under which a module has its `forward`, inside any hook that only moves it to a device."""
    hook = vars(module).get("_hf_hook")
    hooks = getattr(hook, "hooks", [hook])
    only_moves = all(type(each).__name__ == "AlignDevicesHook" for each in hooks)
    is_called = getattr(getattr(vars(module).get("forward"), "func", None), "__module__", None) == "accelerate.hooks"
    return "_old_forward" if only_moves and is_called else "forward"
