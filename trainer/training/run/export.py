"""This module turns a checkpoint of any ZeRO stage into a model that `from_pretrained` reads, in one process."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from deepspeed.utils import zero_to_fp32

from ... import arguments, lora, models, ranks, recipes, storage
from ...errors import UserError
from ...recipes import Recipe
from ...settings import SomeSettings
from ..policy import engine, weights
from . import checkpoints


class _Trained(NamedTuple):
    model: Any
    adapted: Any  # PEFT's wrapper around it, or None
    tokenizer: Any


def export(source: Path, folder: Path) -> None:
    """`source` is a checkpoint, or a run's folder, which stands for its newest one."""
    checkpoint = (checkpoints.oldest_first(source) or [source])[-1]
    if not storage.is_a_checkpoint(checkpoint):
        raise UserError(f"{source} is not a checkpoint; name a run's folder, or one such as RUN/checkpoints/step-10.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder} is not empty; choose another folder.")

    ranks.join()
    trained = _load(checkpoint)
    with checkpoints.writing(folder.resolve()) as scratch:
        weights.save_model(trained.model, trained.tokenizer, scratch)
        if trained.adapted:
            weights.save_adapter(trained.adapted, trained.tokenizer, scratch / "adapter")
    ranks.say(f"Saved the model of {checkpoint} in {folder}.")
    if trained.adapted:
        ranks.say(f"Saved its adapter in {folder / 'adapter'}.")


@contextlib.contextmanager
def as_a_model(settings: SomeSettings) -> Iterator[SomeSettings]:
    """If the model is a checkpoint or an adapter, a passing copy of the whole model takes its place on each rank."""
    source = Path(str(settings.model))
    if not storage.is_a_checkpoint(source) and not lora.is_an_adapter(settings.model):
        yield settings
        return
    with tempfile.TemporaryDirectory() as scratch:
        if lora.is_an_adapter(settings.model):
            lora.merge(settings, Path(scratch))
        else:
            _save_on_this_rank(_load(source), scratch)
        yield settings.model_copy(update={"model": scratch})


def _save_on_this_rank(trained: _Trained, folder: str) -> None:
    trained.model.save_pretrained(folder, state_dict=dict(weights.merged(trained.model, adapted_in_fp32=True)))
    trained.tokenizer.save_pretrained(folder)


def _recipe_of(checkpoint: Path) -> Recipe:
    """Its model is the one that the run started from."""
    run = checkpoint.resolve().parent.parent
    if not (run / "recipe.yaml").is_file():
        raise UserError(f"{checkpoint} needs its run's recipe, and there is no {run / 'recipe.yaml'}.")
    recipe = arguments.build(Recipe, recipes.read_run(run))
    return recipe.model_copy(update={"model": str(run / "start")}) if (run / "start").is_dir() else recipe


def _saved_weights(checkpoint: Path, zero_stage: int) -> Any:
    """Under ZeRO-3, each value is joined from the ranks' files only when it is made contiguous."""
    if zero_stage == 3:
        return zero_to_fp32.get_fp32_state_dict_from_zero_checkpoint(
            str(checkpoint), engine.CHECKPOINT_TAG, exclude_frozen_parameters=True, lazy_mode=True
        )
    file = zero_to_fp32.get_model_state_file(str(checkpoint / engine.CHECKPOINT_TAG), zero_stage)
    return torch.load(file, map_location="cpu", mmap=True, weights_only=False)["module"]


def _load(checkpoint: Path) -> _Trained:
    recipe = _recipe_of(checkpoint)
    model = models.load_model(recipe)
    adapted = lora.add(model, recipe) if recipe.lora_rank else None
    zero_stage = checkpoints.read_state(checkpoint, recipe).zero_stage
    try:
        saved = _saved_weights(checkpoint, zero_stage)
        for name, parameter in (adapted or model).named_parameters():
            if parameter.requires_grad:
                parameter.data = saved[name].contiguous().to(parameter.dtype).view(parameter.shape)
    except Exception as error:  # A damaged file can fail in any way.
        raise UserError(f"{checkpoint} is damaged, or does not fit {recipe.model} ({error!r:.200}).") from None
    return _Trained(model, adapted, models.load_tokenizer(recipe))
