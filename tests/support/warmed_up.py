"""The fork server imports this, so that what costs each new process seconds is done only once."""

import importlib

MODULES = [
    "pytest",
    "torch._inductor.compile_fx",  # DeepSpeed imports this when it first checks an optimiser for ZeRO.
    "torch._dynamo.backends.debugging",
    "torch._dynamo.repro.after_dynamo",
    "torch.distributed.fsdp",
    "transformers.models.qwen2.modeling_qwen2",
    "numpy.ma",
    "charset_normalizer",
    "peft",
    "torch.utils.tensorboard",
    "tepo_trainer.training.loop",
]

# A machine without the trainer's packages stops early, which the server allows.
for name in MODULES:
    importlib.import_module(name)

# DeepSpeed starts several programs to learn which of its ops this machine can build, and remembers the answer.
assert importlib.import_module("deepspeed.ops").__compatible_ops__
