"""Builds every image-text architecture of transformers tiny, and checks the loss's gradient on rows with images."""

import argparse
import collections
import contextlib
import warnings
from typing import Any

import torch
import transformers
from torch.nn.utils.rnn import pad_sequence
from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES

from tepo_kernels import trunk
from tepo_kernels._check.images import MadeUpImage, made_up_image, model_inputs_for
from tepo_kernels.integrations.transformers import causal_lm_tepo_loss

from . import architectures

KINDS = list(MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES)
SMALL_TOWER = {"depth": 2, "patch_size": 4, "image_size": 16, "num_position_embeddings": 16, "window_size": 16}
SMALL_TOWER |= {"out_hidden_size": 32, "projection_dim": 32}

# Each row has an image or none, a response, and an advantage. The first two differ only in their pixels.
ROWS = [(0, [11, 12, 13], 1.0), (1, [11, 12, 13], -0.4), (0, [14, 15], -1.0), (None, [16, 17], 0.7), (1, [18], 0.0)]


def _shrunk(config: Any) -> dict[str, Any]:
    values = config.to_dict()
    settings = architectures.shrunk(config)
    marks = [name for name, value in values.items() if name.endswith(("_token_id", "_token_index")) and value]
    settings |= {name: 127 - number for number, name in enumerate(marks) if name not in settings}
    settings |= {name: 4 for name in ("mm_tokens_per_image",) if name in values}

    tower = values["vision_config"]
    settings["vision_config"] |= {name: size for name, size in SMALL_TOWER.items() if name in tower}
    settings["vision_config"] |= {name: [1] for name in tower if name.endswith("_indexes")}
    if hasattr(config, "vision_start_token_id") or hasattr(config, "image_start_token_id"):
        rope = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1], "partial_rotary_factor": 1.0}
        settings["text_config"] |= {"rope_parameters": rope}
    return settings


def _rows(images: list[MadeUpImage]) -> list[tuple[list[int], list[MadeUpImage]]]:
    """Returns each row's ids and its images."""
    shown = [[] if number is None else [images[number]] for number, _, _ in ROWS]
    prompts = [[5, *(token for image in own for token in image.ids), 6] for own in shown]
    return [(prompt + response, own) for prompt, own, (_, response, _) in zip(prompts, shown, ROWS, strict=True)]


def _own_loss(model: Any, images: list[MadeUpImage]) -> torch.Tensor:
    loss = torch.zeros(())
    for (row, own), (_, response, adv) in zip(_rows(images), ROWS, strict=True):
        ids = torch.tensor([row])
        inputs = model_inputs_for(model, ids, own) | {"attention_mask": torch.ones_like(ids), "use_cache": False}
        logits = model(input_ids=ids, **inputs).logits[0, -len(response) - 1 : -1]
        loss = loss - adv * logits.log_softmax(-1)[range(len(response)), response].sum()
    return loss


def build(kind: str) -> tuple[Any, list[MadeUpImage]] | None:
    """Returns the model and two images, or None if it does not run at these sizes on images made from its config."""
    auto_class = transformers.AutoModelForImageTextToText
    with contextlib.suppress(Exception):
        config = transformers.AutoConfig.for_model(kind, **_shrunk(transformers.AutoConfig.for_model(kind)))
        with torch.device("meta"):
            if auto_class.from_config(config).num_parameters() > architectures.MAX_PARAMETERS:
                return None
        torch.manual_seed(0)
        model = auto_class.from_config(config).eval()
        for parameter in model.parameters():
            if parameter.dim() > 1 and not parameter.any():  # A projection that starts at zero would hide the pixels.
                torch.nn.init.normal_(parameter, std=0.1)
        images = [made_up_image(model, seed, (2, 2)) for seed in range(2)]
        if len(images[0].ids) < 100 and architectures.gradient(model, _own_loss(model, images)).isfinite().all():
            return model, images
    return None


def check_loss(model: Any, images: list[MadeUpImage]) -> str:
    rows = _rows(images)
    ids = pad_sequence([torch.tensor(row) for row, _ in rows], batch_first=True)
    mask = ids > 10
    mask &= ids < 20  # Only the responses have such ids.
    inputs = model_inputs_for(model, ids, [image for _, own in rows for image in own])
    adv = torch.tensor([adv for _, _, adv in ROWS])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loss = causal_lm_tepo_loss(
            model, ids, None, adv, mask, attention_mask=ids > 0, num_tokens=1, model_inputs=inputs
        )

    found, expected = (architectures.gradient(model, each) for each in (loss, _own_loss(model, images)))
    mode = trunk.prepare(model, ids.device).mode_for(has_images=True)
    if any("for this batch" in str(warning.message) for warning in caught):
        mode = trunk.Mode.WHOLE
    options = {"attention_mask": ids > 0, "model_inputs": inputs}
    if mode is trunk.Mode.FLAT and not architectures.is_exact_in_parts(model, expected, adv, ids, mask, **options):
        return "WRONG"
    if (found - expected).norm() < architectures.TOLERANCE * expected.norm():
        return f"exact; {mode.name.lower()} trunk"
    return "warned; its own padded pass differs" if mode is trunk.Mode.WHOLE else "WRONG"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    transformers.logging.set_verbosity_error()
    warnings.simplefilter("ignore")
    counts: collections.Counter[str] = collections.Counter()
    for kind in parser.parse_args().kinds:
        built = build(kind)
        outcome = "does not build tiny" if built is None else check_loss(*built)
        reasons = [] if built is None else trunk.prepare(built[0], torch.device("cpu")).describe().values()
        print(f"{kind:32}{outcome}", *(reason for reason in reasons if "since" in reason), sep="; ", flush=True)
        counts[outcome] += 1
    print(*(f"{count:4}  {outcome}" for outcome, count in sorted(counts.items())), sep="\n")
