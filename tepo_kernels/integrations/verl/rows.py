"""This module converts verl's batches, in its nested layout or its legacy one, to plain rows and back."""

from typing import Any, NamedTuple

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from verl.utils import tensordict_utils as tu

from ... import trunk
from . import images

# verl's loss reads these values of each response token.
_FIELDS = ("response_mask", "old_log_probs", "advantages", "ref_log_prob", "rollout_is_weights")

# verl lays these out like the logits, with K entries for each input token. A row keeps those that predict its response.
_TEACHER_FIELDS = ("teacher_ids", "teacher_logprobs")

# verl's loss also reads these counts of the whole step.
_COUNTS = ("dp_size", "batch_num_tokens", "global_batch_size")


class Row(NamedTuple):
    ids: np.ndarray  # the prompt and the response, without padding
    prompt_length: int
    fields: dict[str, np.ndarray]  # Each has an entry for every token of the response.
    media: trunk.Media | None = None  # its images, as for a batch of this one row

    @property
    def trained_columns(self) -> np.ndarray:
        return self.prompt_length + np.flatnonzero(self.fields["response_mask"])

    @property
    def needed_ids(self) -> np.ndarray:
        """These are the tokens that must run, which are those before the last trained one, keyed for planning."""
        return images.with_keys_for_planning(self.ids, self.media)[: self.trained_columns.max(initial=0)]

    @property
    def borrowable(self) -> int:
        image_columns = [image.columns for image in self.media.images] if self.media else []
        return trunk.borrowable_tokens(int(self.trained_columns[:1].sum()), image_columns)

    @property
    def has_advantage(self) -> bool:
        if "advantages" not in self.fields:
            return False
        return bool(self.fields["advantages"][self.trained_columns - self.prompt_length].any())


def split(values: Any) -> list[np.ndarray]:
    """Returns the rows of a jagged or a dense tensor."""
    flat = (values.values() if values.is_nested else values).detach().cpu()
    if flat.dtype == torch.bfloat16:
        flat = flat.float()  # NumPy has no bf16.
    if values.is_nested:
        return np.split(flat.numpy(), values.offsets()[1:-1].tolist())
    return list(flat.numpy())


def jagged(rows: list[np.ndarray]) -> Tensor:
    return torch.nested.as_nested_tensor(list(map(torch.tensor, rows)), layout=torch.jagged)


def read_rows(data: TensorDict, config: Any) -> list[Row]:
    prompts = data["prompts"]
    if prompts.is_nested:
        prompt_lengths = prompts.offsets().diff().tolist()
    else:
        prompt_lengths = data["attention_mask"][:, : prompts.shape[1]].sum(1).tolist()
    columns = {name: split(data[name]) for name in _FIELDS if name in data}
    teacher_columns = {name: split(data[name]) for name in _TEACHER_FIELDS if name in data}
    image_inputs = images.inputs_of_each_row(data)

    rows = []
    for index, (ids, prompt_length) in enumerate(zip(split(data["input_ids"]), prompt_lengths, strict=True)):
        response_length = len(ids) - prompt_length
        fields = {name: column[index][:response_length] for name, column in columns.items()}
        fields |= {name: column[index][prompt_length - 1 : len(ids) - 1] for name, column in teacher_columns.items()}
        rows.append(Row(ids, prompt_length, fields, images.media_of_a_row(config, ids, image_inputs[index])))
    return rows


def as_tensordict(rows: list[Row], like: TensorDict) -> TensorDict:
    """Returns a micro-batch with all that verl's loss reads."""
    columns = {name: [row.fields[name] for row in rows] for name in rows[0].fields if name in _FIELDS}
    columns["prompts"] = [row.ids[: row.prompt_length] for row in rows]
    columns["responses"] = [row.ids[row.prompt_length :] for row in rows]
    data = TensorDict({name: jagged(column) for name, column in columns.items()}, batch_size=[len(rows)])
    tu.assign_non_tensor(data, **{name: tu.get_non_tensor_data(like, name, None) for name in _COUNTS})
    return data


def as_a_batch(rows: list[Row], is_filler: bool, device: torch.device) -> trunk.Batch:
    """Pads the rows on the right. A filler's tokens are not scored."""
    ids = pad_sequence([torch.tensor(row.ids) for row in rows], batch_first=True, padding_value=-1)
    attended = ids >= 0
    trained = torch.zeros_like(attended)
    if not is_filler:
        for index, row in enumerate(rows):
            trained[index, row.trained_columns] = True
    media = None
    if any(row.media for row in rows):
        media = trunk.Media.of_rows([(row.media, 0) for row in rows], width=ids.shape[1])
    return trunk.Batch(ids.clamp(min=0).to(device), trained.to(device), attended.to(device), media=media)


def as_verl_lays_out(values: Tensor, attended: Tensor) -> Tensor:
    """Turns [B,L] values of each token into a tensor that is jagged like the ids, and whose entry t is token t+1's."""
    offsets = torch.nn.functional.pad(attended.sum(1).cumsum(0), (1, 0))
    return torch.nested.nested_tensor_from_jagged(values.roll(-1, 1)[attended], offsets)


def filler(like: Row) -> Row:
    """Returns a row for a rank that is short of rows. Every loss, and every term of one, is 0 on it."""
    fields = {name: np.zeros(1, values.dtype) for name, values in like.fields.items()}
    fields |= {name: like.fields[name][:1] for name in _TEACHER_FIELDS if name in fields}
    fields["response_mask"] = np.ones_like(fields["response_mask"])  # verl's means need one token.
    return Row(np.zeros(2, np.int64), prompt_length=1, fields=fields)
