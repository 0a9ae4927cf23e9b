"""verl's driver scatters a group over the ranks. Within one call of the engine, they trade rows to unite it again."""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


class DataParallelRanks:
    """Stands for the data-parallel ranks, all of which must call each method together."""

    def __init__(self, group: Any, device: torch.device) -> None:
        self.group = group
        self.device = device
        self.rank = dist.get_rank(group)
        self.count = dist.get_world_size(group)

    def gather(self, value: T) -> list[T]:
        """Returns every rank's value."""
        values: list[Any] = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value, self.group)
        return values

    def send(self, values: dict[int, T], destinations: Sequence[int] | Mapping[int, int]) -> dict[int, T]:
        """Sends each value to the rank `destinations[key]`, and returns the values that came to this rank."""
        if self.count == 1:
            return values
        values_for_rank: list[dict[int, T]] = [{} for _ in range(self.count)]
        for key, value in values.items():
            values_for_rank[destinations[key]][key] = value

        arrived: dict[int, T] = {}
        for message in self._all_to_all([pickle.dumps(own) for own in values_for_rank]):
            arrived |= pickle.loads(message)
        return arrived

    def _all_to_all(self, messages: list[bytes]) -> list[bytes]:
        sent_sizes = torch.tensor([len(message) for message in messages], device=self.device)
        received_sizes = torch.empty_like(sent_sizes)
        dist.all_to_all_single(received_sizes, sent_sizes, group=self.group)

        sent = torch.frombuffer(bytearray(b"".join(messages)), dtype=torch.uint8).to(self.device)
        received = sent.new_empty(int(received_sizes.sum()))
        dist.all_to_all_single(received, sent, received_sizes.tolist(), sent_sizes.tolist(), group=self.group)
        return [part.numpy().tobytes() for part in received.cpu().split(received_sizes.tolist())]
