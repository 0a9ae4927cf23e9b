"""The native CUDA back end (csrc/cuda). It runs only when named."""

import ctypes
from ctypes import c_int32, c_void_p

import torch

from .native import NativeBackend, find_library, struct

Launch = struct(stream=c_void_p, device=c_int32)


class CudaBackend(NativeBackend):
    def runs_on(self, device: torch.device) -> bool:
        return device.type == "cuda" and torch.version.hip is None

    def launch(self, device: torch.device) -> ctypes.Structure:
        return Launch(torch.cuda.current_stream(device).cuda_stream, device.index)


def create() -> CudaBackend:
    return CudaBackend(find_library("cuda", "reinstall with TEPO_BUILD_CUDA=1 and nvcc on PATH"))
