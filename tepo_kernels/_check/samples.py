"""These functions make the batch whose update `--model` times, from made-up rows or from a user's own."""

import math
import random
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .images import MadeUpImage, made_up_image, model_inputs_for
from .savings import Group
from .tokens import Row

GROUP_SIZE = 8
_SIGMA = 0.6  # Real responses have log-normal lengths with this spread.
_MAX_ROWS = 16


class Sample(NamedTuple):
    """Every row has an advantage, so the gain is that of padding and of sharing alone."""

    description: str
    ids: Tensor
    attended: Tensor
    mask: Tensor
    adv: Tensor
    model_inputs: dict[str, Tensor] | None = None


def _padded(description: str, rows: list[Row], device: torch.device) -> Sample:
    ids = pad_sequence([torch.tensor(row.ids, dtype=torch.long) for row in rows], True, -1).to(device)
    mask = pad_sequence([torch.tensor(row.trained) for row in rows], True).to(device)
    adv = torch.arange(len(rows), device=device) % 2 - 0.6
    return Sample(description, ids.clamp(min=0), (ids >= 0).long(), mask, adv)


def _longest_row_allowed(config: Any) -> float:
    return getattr(config, "max_position_embeddings", None) or math.inf


def _image_for(model: Any, seed: int) -> MadeUpImage:
    try:
        return made_up_image(model, seed)
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise SystemExit(f"No image can be made for a {type(model).__name__} from its config alone: {error}") from None


def made_up(model: Any, groups: int, prompt_tokens: int, median_response: int, with_images: bool) -> Sample:
    config = model.config.get_text_config()
    generator = random.Random(0)
    words = range(config.vocab_size // 8, config.vocab_size // 2)
    images = [_image_for(model, seed) for seed in range(groups if with_images else 0)]
    rows = []
    for group in range(groups):
        prompt = generator.choices(words, k=prompt_tokens)
        if images:
            prompt[1:1] = images[group].ids
        for _ in range(GROUP_SIZE):
            length = max(round(median_response * generator.lognormvariate(0, _SIGMA)), 1)
            ids = np.array(prompt + generator.choices(words, k=length))
            rows.append(Row(ids, np.arange(len(ids)) >= len(prompt)))

    longest = max(len(row.ids) for row in rows)
    allowed = _longest_row_allowed(config)
    if longest > allowed:
        raise SystemExit(f"A row has {longest} tokens, and the model takes {allowed}; lower --prompt or --response.")

    prompts = f"prompts of {prompt_tokens} tokens" + (f" and an image of {len(images[0].ids)}" if images else "")
    sample = _padded(
        f"{groups} x {GROUP_SIZE} rows: {prompts}, responses of about {median_response}", rows, model.device
    )
    if not images:
        return sample
    image_of_each_row = [image for image in images for _ in range(GROUP_SIZE)]
    return sample._replace(model_inputs=model_inputs_for(model, sample.ids, image_of_each_row))


def from_groups(config: Any, groups: list[Group], max_tokens: int, device: torch.device) -> Sample:
    """Takes the group of median size. If that is too large it keeps every n-th token, which keeps its proportions."""
    by_size = sorted(groups, key=lambda group: sum(len(episode.whole.ids) for episode in group.episodes))
    rows = [episode.whole for episode in by_size[len(by_size) // 2].episodes[:_MAX_ROWS]]
    longest = max(len(row.ids) for row in rows)
    allowed = max(min(max_tokens / len(rows), _longest_row_allowed(config)), 2)
    step = math.ceil(longest / allowed)

    description = f"The sample is {len(rows)} rollouts of a typical group, with a row for each"
    if step > 1:
        rows = [_thinned(row, step) for row in rows]
        description += f", and 1 in {step} of their tokens. --sample-tokens sets its size"
    return _padded(description + ".", rows, device)


def _thinned(row: Row, step: int) -> Row:
    """The last token is always kept, so that even a short response has one."""
    kept = np.append(np.arange(0, len(row.ids) - 1, step), len(row.ids) - 1)
    return Row(row.ids[kept], row.trained[kept])
