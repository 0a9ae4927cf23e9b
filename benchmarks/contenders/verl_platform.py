"""A CPU platform for verl, which imports this before any plug-in when VERL_USE_EXTERNAL_MODULES names it."""

import types
from typing import Any

import torch
from torch.distributed.fsdp import _init_utils
from verl.plugin.platform.platform_cuda import PlatformCUDA
from verl.plugin.platform.platform_manager import PlatformRegistry

# Only for strategy="fsdp": torch insists on a GPU for a broadcast that gloo can do.
_init_utils._check_module_states_for_sync_module_states = lambda *_: None
# Only for a reference model (forward_only), whose offloaded weights verl pins.
torch.Tensor.pin_memory = lambda self, *_, **__: self
# Only for enable_activation_offload, which allocates pinned memory.
_empty = torch.empty
torch.empty = lambda *args, pin_memory=False, **kwargs: _empty(*args, **kwargs)
# Only under Ray, where verl asks for "cpu:gloo,cpu:gloo".
_init_process_group = torch.distributed.init_process_group
torch.distributed.init_process_group = lambda backend, *args, **kwargs: _init_process_group("gloo", *args, **kwargs)


class Device(types.ModuleType):
    """torch.cpu, plus the counters that verl asks an accelerator for."""

    def __getattr__(self, name: str) -> Any:
        return getattr(torch.cpu, name)

    max_memory_allocated = max_memory_reserved = memory_allocated = memory_reserved = staticmethod(lambda: 0)
    empty_cache = staticmethod(lambda: None)
    mem_get_info = staticmethod(lambda: (0, 0))
    get_device_name = staticmethod(lambda: "CPU")


@PlatformRegistry.register(platform="cpu")
class Cpu(PlatformCUDA):
    device_name, vendor_name, device_module = "cpu", "none", Device("cpu")

    def is_available(self) -> bool:
        return True

    def current_device(self) -> str:
        return "cpu"  # verl passes this to .to(), where 0 would mean cuda:0

    def communication_backend_name(self) -> str:
        return "gloo"

    def empty_cache(self) -> None:
        pass

    def set_allocator_settings(self, settings: str) -> None:
        pass
