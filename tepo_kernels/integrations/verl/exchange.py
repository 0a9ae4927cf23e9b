"""verl's driver scatters a group over the ranks. Within one call of the engine, they trade rows to unite it again."""

import pickle
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


class Ranks:
    def __init__(self, group: Any, device: torch.device) -> None:
        self.group, self.device = group, device
        self.rank, self.count = dist.get_rank(group), dist.get_world_size(group)

    def gather(self, mine: T) -> list[T]:
        found: list[Any] = [mine] * self.count
        if self.count > 1:
            dist.all_gather_object(found, mine, self.group)
        return found

    def send(self, values: dict[int, T], destinations: Sequence[int]) -> dict[int, T]:
        """Each value goes to the rank `destinations[key]`. Gives those that came here."""
        if self.count == 1:
            return values
        parcels: list[dict[int, T]] = [{} for _ in range(self.count)]
        for key, value in values.items():
            parcels[destinations[key]][key] = value
        messages = list(map(pickle.dumps, parcels))
        sizes = torch.tensor(list(map(len, messages)), device=self.device)
        dist.all_to_all_single(expected := torch.empty_like(sizes), sizes, group=self.group)
        sent = torch.frombuffer(bytearray(b"".join(messages)), dtype=torch.uint8).to(self.device)
        received = sent.new_empty(int(expected.sum()))
        dist.all_to_all_single(received, sent, expected.tolist(), sizes.tolist(), group=self.group)
        parts = received.cpu().split(expected.tolist())
        return {key: value for part in parts for key, value in pickle.loads(part.numpy().tobytes()).items()}
