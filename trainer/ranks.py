"""The ranks are the processes of a run. There is one, or there are many under `deepspeed` or `torchrun`."""

import contextlib
import datetime
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
import torch.distributed as dist
from tqdm import tqdm

from .errors import UserError

T = TypeVar("T")


def device() -> torch.device:
    if torch.cuda.is_available():
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    return torch.device("cpu")


def join() -> None:
    if dist.is_initialized():
        return
    backend = "gloo"
    if device().type == "cuda":
        torch.cuda.set_device(device())
        backend = "nccl"
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        dist.init_process_group(backend, timeout=datetime.timedelta(hours=2))  # A rank may sample for long.
        return
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(RANK="0", LOCAL_RANK="0", WORLD_SIZE="1", MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    os.environ.update(GLOO_SOCKET_IFNAME=loopback, NCCL_SOCKET_IFNAME=loopback, VLLM_HOST_IP="127.0.0.1")
    dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)  # A TCP one listens everywhere.


def finish() -> None:
    """gloo's threads need Python to free a collective's tensors, and abort a process that is already ending."""
    if count() > 1:
        dist.barrier()


def rank() -> int:
    return dist.get_rank()


def count() -> int:
    return dist.get_world_size()


def gather(value: T) -> list[T]:
    """Returns every rank's value, on every rank."""
    values = [value] * count()
    if count() > 1:
        dist.all_gather_object(values, value)
    return values


def on_first(action: Callable[[], T]) -> T:
    """Runs on rank 0 alone. Every rank gets its result, or its error."""
    outcome: list[T | Exception] = []
    if rank() == 0:
        try:
            outcome.append(action())
        except (UserError, OSError) as error:
            outcome.append(error)
    (result,) = gather(outcome)[0]
    if isinstance(result, Exception):
        raise result
    return result


def say(message: str) -> None:
    if rank() == 0:
        tqdm.write(message)
        sys.stdout.flush()


@contextlib.contextmanager
def progress(label: str, total: int | None, done: int = 0) -> Iterator[tqdm]:
    with tqdm(desc=label, total=total, initial=done, disable=rank() > 0, mininterval=1, dynamic_ncols=True) as bar:
        yield bar


def derive_seed(*parts: object) -> int:
    """Each random choice has a seed made from what it is for, so a resumed run needs no saved generator."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:4], "big") >> 1
