"""verl's batches, in its nested layout or its legacy one, as plain rows, and back."""

from typing import Any, NamedTuple

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu

_FIELDS = ("response_mask", "old_log_probs", "advantages", "ref_log_prob", "rollout_is_weights")  # that the loss reads
_COUNTS = ("dp_size", "batch_num_tokens", "global_batch_size")


class Row(NamedTuple):
    ids: np.ndarray
    prompt: int  # its length
    fields: dict[str, np.ndarray]  # each with an entry for every token of the response

    @property
    def scored(self) -> np.ndarray:
        """The columns of the tokens that are trained."""
        return self.prompt + np.flatnonzero(self.fields["response_mask"])

    @property
    def needed(self) -> np.ndarray:
        """The tokens that enter the trunk."""
        return self.ids[: self.scored.max(initial=0)]

    @property
    def has_an_advantage(self) -> bool:
        return "advantages" in self.fields and bool(self.fields["advantages"][self.scored - self.prompt].any())


def split(values: Tensor) -> list[np.ndarray]:
    """The rows of a jagged or a dense tensor. NumPy has no bf16."""
    flat = (values.values() if values.is_nested else values).detach().cpu()
    array = (flat.float() if flat.dtype == torch.bfloat16 else flat).numpy()
    return np.split(array, values.offsets()[1:-1].tolist()) if values.is_nested else list(array)  # type: ignore[attr-defined]


def jagged(rows: list[np.ndarray]) -> Tensor:
    return torch.nested.as_nested_tensor(list(map(torch.tensor, rows)), layout=torch.jagged)


def read(data: TensorDict) -> list[Row]:
    prompts = data["prompts"]
    lengths = prompts.offsets().diff() if prompts.is_nested else data["attention_mask"][:, : prompts.shape[1]].sum(1)
    fields = {name: split(data[name]) for name in _FIELDS if name in data}
    return [
        Row(ids, prompt, {name: column[n][: len(ids) - prompt] for name, column in fields.items()})
        for n, (ids, prompt) in enumerate(zip(split(data["input_ids"]), lengths.tolist(), strict=True))
    ]


def written(rows: list[Row], like: TensorDict) -> TensorDict:
    """A micro-batch with all that verl's loss reads."""
    columns: dict[str, Any] = {name: [row.fields[name] for row in rows] for name in rows[0].fields}
    columns["prompts"], columns["responses"] = [r.ids[: r.prompt] for r in rows], [r.ids[r.prompt :] for r in rows]
    data = TensorDict({name: jagged(column) for name, column in columns.items()}, batch_size=[len(rows)])
    tu.assign_non_tensor(data, **{name: tu.get_non_tensor_data(like, name, None) for name in _COUNTS})
    return data


def filler(like: Row) -> Row:
    """For a rank that is short of rows. It is not scored, and each loss and each of its terms is 0 on it."""
    return Row(np.zeros(2, np.int64), 1, {k: np.full(1, k == "response_mask", v.dtype) for k, v in like.fields.items()})
