"""A batch holds a caller's [B,L] rows. It checks them once, and keeps copies on the CPU for planning."""

import functools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._op import shapes
from .._op.layout import spread
from .._op.objective import adv_is_per_token
from .._op.support import Support, SupportLike, checked_support
from .._op.transfers import read_together, upload
from .._op.values import boolean_mask
from .images import Media, ModelInputs, read_media


def _check_shapes(input_ids: Tensor, response_mask: Tensor) -> None:
    shapes.check_tensor("input_ids", input_ids)
    shapes.check_tensor("response_mask", response_mask, input_ids.device)
    ids_shape = shapes.shape(input_ids)
    mask_shape = shapes.shape(response_mask)
    are_matrices = len(ids_shape) == len(mask_shape) == 2
    if not (are_matrices and ids_shape[0] == mask_shape[0] and ids_shape[1] >= mask_shape[1]):
        raise ValueError(
            f"response_mask is {mask_shape} but input_ids is {ids_shape}; for input_ids [B,L], pass it as [B,L], "
            "or as [B,T] for the last T tokens."
        )


def _check_the_attention_mask(input_ids: Tensor, attention_mask: Tensor | None) -> None:
    """A mask with more axes has an entry for each pair of tokens."""
    if not isinstance(attention_mask, Tensor):
        return
    rows, width = input_ids.shape
    shape = attention_mask.shape
    fits = shape == (rows, width) if len(shape) < 3 else shape[0] in (1, rows) and shape[-1] == width
    if not fits:
        raise ValueError(
            f"attention_mask is {shapes.shape(attention_mask)} but input_ids is {shapes.shape(input_ids)}; pass one "
            "entry for each token, with 0 on padding."
        )


class Batch:
    """The arguments are those of `causal_lm_tepo_loss`, and `own_positions`. `read_media` takes `model_inputs`.

    Without `position_ids`, the positions count each row's attended tokens. With `own_positions`, they are instead
    whatever the model makes of the padded batch when it is given none, which is how TRL calls it.

    Wherever a method takes or returns `rows`, that is a [B] mask on the CPU.
    """

    def __init__(
        self,
        input_ids: Tensor,
        response_mask: Tensor,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        support: SupportLike | None = None,
        own_positions: bool = False,
        media: Media | None = None,
    ) -> None:
        _check_shapes(input_ids, response_mask)
        _check_the_attention_mask(input_ids, attention_mask)
        self.input_ids = input_ids
        self.attention_mask = attention_mask
        self.position_ids = position_ids
        self.own_positions = own_positions
        self.media = media
        self.device = input_ids.device
        self.prompt_width = input_ids.shape[1] - response_mask.shape[1]
        self.labels = input_ids[:, self.prompt_width :]  # [B,T]

        # A mask for each pair of tokens, or positions on several axes, mean something that only the model knows.
        has_a_padding_mask = isinstance(attention_mask, Tensor) and attention_mask.shape == input_ids.shape
        position_shapes = (input_ids.shape, (1, input_ids.shape[1]))
        has_plain_positions = position_ids is None or position_ids.shape in position_shapes
        self.can_be_rearranged = has_plain_positions and (attention_mask is None or has_a_padding_mask)

        # This is the only time that planning waits for the device.
        tensors = {"ids": input_ids, "mask": response_mask.detach()}
        if attention_mask is not None and has_a_padding_mask:
            tensors["attended"] = attention_mask.bool()
        if position_ids is not None:
            tensors["positions"] = position_ids
        on_the_cpu = dict(zip(tensors, read_together(list(tensors.values())), strict=True))

        self.cpu_ids = on_the_cpu["ids"]
        self.cpu_positions = on_the_cpu.get("positions")
        self.attended = on_the_cpu.get("attended", torch.ones_like(self.cpu_ids, dtype=torch.bool))
        self.cpu_mask = boolean_mask(on_the_cpu["mask"])
        if not self.prompt_width and self.cpu_mask[:, :1].any():
            raise ValueError("response_mask includes the first token, which nothing predicts; start with a prompt.")

        self.mask = upload(self.cpu_mask, self.device)  # [B,T]
        self.support = checked_support(support, "response_mask", self.mask)
        self.all_rows = self.cpu_mask.new_ones(len(input_ids))

    def read_media(self, config: Any, model_inputs: ModelInputs | None) -> None:
        """Sets `media` from a processor's outputs, for a model with this config."""
        self.media = read_media(config, self.cpu_ids, self.attended, model_inputs)

    @property
    def has_images(self) -> bool:
        return self.media is not None and bool(self.media.images)

    @functools.cached_property
    def tree_ids(self) -> Tensor:
        """These are the ids on the CPU, but with a key for its image's content in the place of each placeholder."""
        if self.media is None or not self.media.images:
            return self.cpu_ids
        keys = torch.from_numpy(self.media.keys)
        return keys.where(keys > 0, self.cpu_ids)

    def rows_with_an_advantage(self, adv: Tensor) -> Tensor:
        """Returns the rows in which some trained token has an advantage other than zero."""
        if not self.has_one_for_each_token(adv):
            adv = adv.reshape(len(self.mask), 1)
        return ((adv != 0) & self.mask).any(1).cpu()

    def has_one_for_each_token(self, adv: Tensor) -> bool:
        return adv_is_per_token(adv, self.mask, len(self.mask))

    def scored(self, rows: Tensor) -> Tensor:
        """Returns a [B,L] mask, on the CPU, of the trained tokens of these rows."""
        return F.pad(self.cpu_mask & rows[:, None], (self.prompt_width, 0))

    def ids_without_padding(self, row: int) -> np.ndarray:
        return self.cpu_ids[row][self.attended[row]].numpy()

    def token_index(self, rows: Tensor) -> Tensor:
        """Returns where the trained tokens of these rows are in a flattened [B,T] tensor."""
        return upload((self.cpu_mask & rows[:, None]).flatten().nonzero()[:, 0], self.device)

    def labels_at(self, token_index: Tensor) -> Tensor:
        return self.labels.flatten()[token_index]

    def support_at(self, token_index: Tensor) -> Support | None:
        return None if self.support is None else self.support.take(token_index)

    def spread(self, values: Tensor, token_index: Tensor) -> Tensor:
        """Returns a [B,T] tensor with these values at `token_index`, and 0 elsewhere."""
        return spread(values, token_index, self.labels)
