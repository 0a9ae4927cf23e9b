"""This module measures the peak memory of each step."""

import contextlib
import math
from pathlib import Path

import torch

from tepo_kernels._check.memory import resident_bytes

from ... import ranks


class PeakMemory:
    """On a GPU it watches torch's allocations. On a CPU it watches how far the process has grown since it was made."""

    def __init__(self) -> None:
        self._device = ranks.device()
        self._resident_at_first = math.nan  # Only Linux tells.
        with contextlib.suppress(OSError):
            self._resident_at_first = resident_bytes("VmRSS")

    def reset(self) -> None:
        if self._device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self._device)
            return
        try:
            Path("/proc/self/clear_refs").write_text("5")
        except OSError:
            self._resident_at_first = math.nan

    def gib_on_the_fullest_rank(self) -> float:
        if self._device.type == "cuda":
            peak = float(torch.cuda.max_memory_allocated(self._device))
        else:
            peak = (
                math.nan if math.isnan(self._resident_at_first) else resident_bytes("VmHWM") - self._resident_at_first
            )
        return max(ranks.gather(peak)) / 2**30
