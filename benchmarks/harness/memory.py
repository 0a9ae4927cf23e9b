"""This module says whether a case fits a device."""

import os
from pathlib import Path

import torch

_USABLE_SHARE = 0.8


def _total_bytes(device: torch.device) -> int:
    if device.type != "cpu":
        return torch.get_device_module(device).get_device_properties(device).total_memory
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = Path("/sys/fs/cgroup/memory.max")  # A container's share may be far below the machine's.
    quota = limit.read_text().strip() if limit.exists() else ""
    return min(physical, int(quota)) if quota.isdigit() else physical


def fits(needed_bytes: int, device: torch.device) -> bool:
    """Goes by the total memory. The free memory would count torch's cache as used, and so depend on earlier cases."""
    return needed_bytes <= _USABLE_SHARE * _total_bytes(device)
