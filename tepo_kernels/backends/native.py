"""The ctypes side of csrc/tepo.h, shared by the CPU and CUDA back ends. ctypes releases the GIL for each call."""

import ctypes
from abc import abstractmethod
from ctypes import byref, c_double, c_int32, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from .base import Backend, Chosen, ChosenGradient, Pairs, Rows, Segments, Sequences
from .pytorch import TorchBackend

DTYPES = {torch.bfloat16: 0, torch.float16: 1, torch.float32: 2}


def struct(**fields: type) -> type[ctypes.Structure]:
    return type("Struct", (ctypes.Structure,), {"_fields_": list(fields.items())})


# fmt: off
_Matrix = struct(data=c_void_p, batch_stride=c_int64, row_stride=c_int64)
_Rows = struct(
    logits=_Matrix, labels=c_void_p, batch=c_int64, length=c_int64, vocab=c_int64,
    temperature=c_double, softcap=c_double, dtype=c_int32,
)
_RowGradient = struct(stats=c_void_p, dlogp=c_void_p, dentropy=c_void_p, out=_Matrix)
_Chosen = struct(ids=c_void_p, logits=c_void_p, count=c_int64, first_id=c_int64)
_ChosenGradient = struct(stats=c_void_p, logp=c_void_p, own=c_void_p, others=c_void_p, dentropy=c_void_p, out=_Matrix)
_Pairs = struct(
    logits=_Matrix, target_logits=_Matrix, mask=c_void_p, batch=c_int64, length=c_int64, vocab=c_int64, beta=c_double,
    temperature=c_double, softcap=c_double, target_softcap=c_double, target_scale=c_double, kind=c_int32, dtype=c_int32,
)
_PairGradient = struct(stats=c_void_p, ddivergence=c_void_p, dentropy=c_void_p, out=_Matrix)
_Sequences = struct(
    logp=c_void_p, old_logp=c_void_p, adv=c_void_p, mask=c_void_p, offsets=c_void_p, count=c_int64, tokens=c_int64,
    low=c_double, high=c_double, adv_per_token=c_int32, coef=c_void_p, terms=c_void_p,
)
# fmt: on


def find_library(name: str, how_to_build: str) -> Path:
    path = Path(__file__).with_name(f"libtepo_{name}.so")
    if not path.exists():
        raise ImportError(f"the native {name.upper()} kernel was not built at installation; {how_to_build}")
    return path


def _matrix(tensor: Tensor) -> ctypes.Structure:
    return _Matrix(tensor.data_ptr(), *tensor.stride()[:2])


def _rows(rows: Rows) -> ctypes.Structure:
    logits, labels, temperature, softcap = rows
    return _Rows(_matrix(logits), labels.data_ptr(), *logits.shape, temperature, softcap, DTYPES[logits.dtype])


def _pairs(pairs: Pairs) -> ctypes.Structure:
    logits, target_logits, mask, kind, *numbers = pairs
    sides = (_matrix(logits), _matrix(target_logits))
    return _Pairs(*sides, mask.data_ptr(), *logits.shape, *numbers, kind, DTYPES[logits.dtype])


def _pointer(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


def _chosen(chosen: Chosen) -> ctypes.Structure:
    return _Chosen(chosen.ids.data_ptr(), chosen.logits.data_ptr(), chosen.ids.shape[2], chosen.first_id)


class NativeBackend(Backend):
    def __init__(self, path: Path) -> None:
        try:
            self.library = ctypes.CDLL(str(path))
        except OSError as error:
            raise ImportError(f"{path.name} did not load ({error}); reinstall tepo-kernels from source") from error

    @abstractmethod
    def launch(self, device: torch.device) -> ctypes.Structure:
        """This library's `tepo::Launch`."""

    def _call(self, name: str, device: torch.device, *args: object) -> None:
        function = getattr(self.library, name)
        function.restype = ctypes.c_char_p
        error = function(*args, byref(self.launch(device)))
        if error:
            raise RuntimeError(f"{name} failed on {device}: {error.decode()}")

    def row_stats(self, rows: Rows, entropy: bool, stats: Tensor) -> None:
        self._call("tepo_row_stats", stats.device, byref(_rows(rows)), c_void_p(stats.data_ptr()), entropy)

    def sequence_terms(self, sequences: Sequences, coef: Tensor, terms: Tensor) -> None:
        *tensors, adv_per_token, low, high = sequences
        pointers, sizes = [tensor.data_ptr() for tensor in tensors], (terms.shape[1], coef.shape[0])
        args = _Sequences(*pointers, *sizes, low, high, adv_per_token, coef.data_ptr(), terms.data_ptr())
        self._call("tepo_sequence_terms", coef.device, byref(args))

    def row_gradient(self, rows: Rows, stats: Tensor, dlogp: Tensor, dentropy: Tensor | None, out: Tensor) -> None:
        args = _RowGradient(stats.data_ptr(), dlogp.data_ptr(), _pointer(dentropy), _matrix(out))
        self._call("tepo_row_gradient", out.device, byref(_rows(rows)), byref(args))

    def one_pass(self, rows: Rows, dlogp: Tensor, out: Tensor) -> None:
        args = _RowGradient(None, dlogp.data_ptr(), None, _matrix(out))
        self._call("tepo_one_pass", out.device, byref(_rows(rows)), byref(args))

    def pick(self, rows: Rows, chosen: Chosen) -> None:
        labels = c_void_p(rows.labels.data_ptr())
        self._call("tepo_pick", rows.logits.device, byref(_rows(rows)), byref(_chosen(chosen)), labels)

    def chosen_gradient(self, rows: Rows, chosen: Chosen, grad: ChosenGradient, out: Tensor) -> None:
        args = _ChosenGradient(*map(_pointer, grad), _matrix(out))
        self._call("tepo_chosen_gradient", out.device, byref(_rows(rows)), byref(_chosen(chosen)), byref(args))

    def pair_stats(self, pairs: Pairs, entropy: bool, stats: Tensor) -> None:
        self._call("tepo_pair_stats", stats.device, byref(_pairs(pairs)), c_void_p(stats.data_ptr()))

    def mixture_stats(self, pairs: Pairs, stats: Tensor) -> None:
        self._call("tepo_mixture_stats", stats.device, byref(_pairs(pairs)), c_void_p(stats.data_ptr()))

    def pair_gradient(
        self, pairs: Pairs, stats: Tensor, ddivergence: Tensor, dentropy: Tensor | None, out: Tensor
    ) -> None:
        args = _PairGradient(stats.data_ptr(), ddivergence.data_ptr(), _pointer(dentropy), _matrix(out))
        self._call("tepo_pair_gradient", out.device, byref(_pairs(pairs)), byref(args))

    def dots(self, a: Tensor, a_rows: Tensor, b: Tensor, b_rows: Tensor, out: Tensor) -> None:
        TorchBackend().dots(a, a_rows, b, b_rows, out)

    def sum_rows(self, source: Tensor, index: Tensor, coef: Tensor, segments: Segments, out: Tensor) -> None:
        TorchBackend().sum_rows(source, index, coef, segments, out)
