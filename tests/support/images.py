"""Tiny vision-language models, batches with images, and the gradient that one unpadded row at a time gives."""

import contextlib
from typing import NamedTuple

import torch
import torch.nn.functional as F
from transformers import AutoConfig, AutoModelForImageTextToText

from tepo_kernels._check.images import MadeUpImage, made_up_image, model_inputs_for
from tepo_kernels.integrations.transformers import causal_lm_tepo_loss

from .devices import beside
from .rollouts import observer, rollout

_TEXT = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "initializer_range": 0.2}
_TEXT |= {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8, "vocab_size": 97}
_TEXT |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
_MROPE = {"rope_parameters": {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1]}}
_DELTA_RULE = {"layer_types": ["linear_attention", "full_attention"], "partial_rotary_factor": 1.0}
_DELTA_RULE |= {"linear_key_head_dim": 8, "linear_value_head_dim": 8, "linear_num_key_heads": 2}
_DELTA_RULE |= {"linear_num_value_heads": 2}

_QWEN_TOWER = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": 32}
_QWEN_TOWER |= {"patch_size": 2, "initializer_range": 0.2}
_QWEN_IDS = {"image_token_id": 96, "video_token_id": 95, "vision_start_token_id": 94, "vision_end_token_id": 93}
_SQUARE_TOWER = {"num_hidden_layers": 1, "hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
_SQUARE_TOWER |= {"patch_size": 2, "image_size": 4}

# The text model's settings, the tower's, and the others.
VISION_MODELS = {
    "qwen2_5_vl": (_MROPE, _QWEN_TOWER | {"window_size": 8, "fullatt_block_indexes": [0]}, _QWEN_IDS),
    "qwen3_vl": (_MROPE, _QWEN_TOWER | {"deepstack_visual_indexes": [0], "num_position_embeddings": 16}, _QWEN_IDS),
    "qwen3_5": (_MROPE | _DELTA_RULE, _QWEN_TOWER | {"num_position_embeddings": 16}, _QWEN_IDS),
    "gemma3": (
        {"sliding_window": 5, "layer_types": ["sliding_attention", "full_attention"], "query_pre_attn_scalar": 8},
        _SQUARE_TOWER | {"vision_use_head": False},
        {"image_token_index": 96, "boi_token_index": 94, "eoi_token_index": 93, "mm_tokens_per_image": 4},
    ),
    "llava": (
        {"model_type": "llama"},
        _SQUARE_TOWER | {"model_type": "clip_vision_model"},
        {"image_token_index": 96, "image_seq_length": 4, "vision_feature_layer": -1},
    ),
}

# These models take their images in other shapes.
_TILES = ({"model_type": "llama"}, _SQUARE_TOWER | {"image_size": 8}, {"image_token_id": 96, "scale_factor": 2})
STACKING_MODELS = {
    "idefics3": _TILES,
    "smolvlm": _TILES,
    "mistral3": (
        {"model_type": "mistral"},
        _SQUARE_TOWER | {"model_type": "pixtral", "image_size": 16, "head_dim": 8},
        {"image_token_index": 96, "spatial_merge_size": 2},
    ),
}


def tiny_vision_model(kind="qwen3_vl", vocab=97, **settings):
    text, tower, others = (VISION_MODELS | STACKING_MODELS)[kind]
    text = _TEXT | text | {"vocab_size": vocab}
    config = AutoConfig.for_model(kind, text_config=text, vision_config=dict(tower), **others | settings)
    model = AutoModelForImageTextToText.from_config(config).eval()
    for name, parameter in model.named_parameters():
        if "mm_input_projection" in name:  # Gemma-3 starts it at zero, where no pixel would matter.
            torch.nn.init.normal_(parameter, std=0.2)
        if "post_layernorm" in name and kind == "llava":  # Its output is not used.
            parameter.requires_grad_(False)
    return model


SIZES = {"cat": (2, 2), "dog": (2, 2), "map": (1, 3)}

# As in `rollouts`, but a word stands for an image.
IMAGE_ROWS = [
    ([11, "cat", 12], [41, 42, 43], 1.0),
    ([11, "dog", 12], [41, 42, 43], -0.7),  # It has the same ids as the row before.
    ([11, "cat", 12], [44, 45], -1.0),
    ([11, 13, 14], [46, 47], 0.5),
    ([11, "cat", 15, "map", 16], [48, 49], 0.4),
    ([11, "cat", 12], [41, 42, -17, "map", -18, 50, 51], 0.8),  # A tool returns an image.
    ([21, "map", "cat", 22], [52, 53], -0.3),
    ([21, "map", "dog", 22], [52, 53], 0.6),
    ([31, "dog", 32], [54, 55], 0.0),
    ([11, "dog", 12], [56, -19, "cat"], 0.9),  # Nothing that is trained follows this image.
]


class ImageBatch(NamedTuple):
    rollout: tuple
    model_inputs: dict
    images_of_row: list[list[MadeUpImage]]


def _pixtral_inputs(images):
    height, width = (max(image.shape[axis] for image in images) for axis in (1, 2))
    padded = [F.pad(image, (0, width - image.shape[2], 0, height - image.shape[1])) for image in images]
    return {"pixel_values": torch.stack(padded), "image_sizes": torch.tensor([image.shape[1:] for image in images])}


def _stacked_inputs(model, images_of_row):
    """Returns what the model's processor would. Idefics3's pads each row with tiles of zeros."""
    every_image = [image for row in images_of_row for image in row]
    if not every_image:
        return {}
    if model.config.model_type == "mistral3":
        return _pixtral_inputs(every_image)
    pixels = torch.zeros(len(images_of_row), max(map(len, images_of_row)), *every_image[0].shape)
    for row, images in enumerate(images_of_row):
        for place, image in enumerate(images):
            pixels[row, place] = image
    return {"pixel_values": pixels, "pixel_attention_mask": pixels[:, :, 0] != 0}


def _image(model, seed, size):
    """Mistral-3 has a mark after each line of an image."""
    if model.config.model_type not in STACKING_MODELS:
        return made_up_image(model, seed, size)
    lines, length = size
    has_lines = model.config.model_type == "mistral3"
    shape = (3, 4 * lines, 4 * length) if has_lines else (3, 8, 8)
    pixels = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    return MadeUpImage(([96] * length + [93]) * lines if has_lines else [94, 96, 96, 96, 96], {"pixel_values": pixels})


def inputs_of_rows(model, ids, images_of_row):
    if model.config.model_type in STACKING_MODELS:
        return _stacked_inputs(model, [[image.inputs["pixel_values"] for image in row] for row in images_of_row])
    return model_inputs_for(model, ids, [image for row in images_of_row for image in row])


def image_batch(model, rows=IMAGE_ROWS):
    images = {name: _image(model, seed, size) for seed, (name, size) in enumerate(SIZES.items())}

    def spelt_out(tokens, sign):
        return [n for token in tokens for n in ([sign * n for n in images[token].ids] if token in images else [token])]

    batch = rollout([(spelt_out(prompt, 1), spelt_out(response, -1), adv) for prompt, response, adv in rows])
    images_of_row = [[images[token] for token in prompt + response if token in images] for prompt, response, _ in rows]
    return ImageBatch(batch, inputs_of_rows(model, batch.ids, images_of_row), images_of_row)


def true_image_loss(model, batch, bare_model=None):
    loss = 0
    for ids, attended, mask, adv, images in zip(*batch.rollout, batch.images_of_row, strict=True):
        ids = ids[attended][None]
        logits = model(input_ids=ids, **inputs_of_rows(bare_model or model, ids, [images])).logits[0, :-1]
        logp = logits.log_softmax(-1).gather(1, ids[0, 1:, None])[:, 0]
        loss = loss - adv * logp[mask[attended][1:]].sum()
    return loss


def image_loss(model, batch, **options):
    ids, attended, mask, adv = beside(model, batch.rollout)
    options = {"attention_mask": attended, "num_tokens": 1, "model_inputs": beside(model, batch.model_inputs)} | options
    return causal_lm_tepo_loss(model, ids, None, adv, mask, **options)


@contextlib.contextmanager
def work_done(model):
    """Yields the numbers that each pass gives the vision tower, and the tokens that it gives the language model."""
    work = {"pixels": [], "tokens": []}
    tower = next(
        module for name, module in model.named_modules() if name.endswith(("visual", "vision_tower", "vision_model"))
    )
    norm = next(
        module for name, module in model.named_modules() if name.endswith(("language_model.norm", "text_model.norm"))
    )

    @observer
    def note_pixels(_, args, kwargs):
        work["pixels"].append((args[0] if args else kwargs["pixel_values"]).numel())

    @observer
    def note_tokens(_, args):
        work["tokens"].append(args[0].shape[:-1].numel())

    with tower.register_forward_pre_hook(note_pixels, with_kwargs=True), norm.register_forward_pre_hook(note_tokens):
        yield work
