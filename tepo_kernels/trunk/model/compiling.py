"""This module keeps a model's layers compiled although our code interrupts their graphs.

Our attention and our sharing run eagerly, so Dynamo compiles each module's `forward` as a frame of its own. It allows
only a few graphs for each code object. transformers wraps many different methods in one decorator, whose code would
use up that allowance by the second batch, and Dynamo would then stop compiling everything below it.
"""

from ..._compat import torch_internals
from .language_model import LanguageModel


def compile_layers_without_their_decorators(lm: LanguageModel) -> None:
    """Makes Dynamo start its frames at the layers' own `forward` methods, each of which has its own allowance."""
    for module_type in {type(module) for module in lm.inner.modules() if not hasattr(module, "base_model_prefix")}:
        function = module_type.forward
        while hasattr(function, "__wrapped__") and hasattr(function, "__code__"):
            torch_internals.never_start_a_graph_at(function.__code__)
            function = function.__wrapped__
