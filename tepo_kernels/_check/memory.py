"""Peak memory."""

import ctypes
from collections.abc import Callable
from pathlib import Path

import torch


def resident_bytes(field: str) -> int:
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) << 10


def watch_memory(device: torch.device) -> Callable[[], int | None]:
    """Returns a function that gives the peak growth since now: of torch's allocations on a GPU, of RSS on Linux."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        allocated = torch.cuda.memory_allocated(device)
        return lambda: torch.cuda.max_memory_allocated(device) - allocated
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError):
        return lambda: None
    resident = resident_bytes("VmRSS")
    return lambda: max(resident_bytes("VmHWM") - resident, 0)
