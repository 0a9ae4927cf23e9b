"""This module checks a run and says what it needs, without loading any weight or writing any file."""

import contextlib
import statistics
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
import transformers

from ... import lora, models, ranks, rewards
from ...codec import Codec
from ...data import Problem
from ...errors import UserError
from ...recipes import Recipe
from ..policy import recompute
from ..run import boards, folder
from ..step import addition, diagnosis, problems
from .budget import Budget, Hardware

_GIB = 2**30


def plan(recipe: Recipe, resume: bool, world_size: int, gpu_gib: float | None) -> None:
    ranks.join()
    hardware = _hardware(recipe, world_size, gpu_gib)
    folder.choose(recipe, resume)
    boards.check(recipe)
    reward = rewards.load(recipe)
    split = problems.load(recipe, reward)
    with _with_a_config_and_a_tokenizer(recipe) as readable:
        codec = Codec(readable)
        model = _model_without_weights(readable)

    train = problems.fitting(split, codec)
    prompts = codec.encode(train)
    lengths = sorted(map(len, prompts))
    counts = models.count_parameters(model)
    budget = Budget(recipe, model, hardware, prompts, codec.context)

    ranks.say(f"A prompt, exactly as the model gets it:\n{diagnosis.quoted(codec.tokenizer.decode(prompts[0]))}")
    ranks.say(_trial_of_the_reward(reward, train[0], codec))
    lines = [
        "",
        f"Objective:   {recipe.objective_in_words}",
        f"Parameters:  {counts.trained:,} trained, and {counts.frozen:,} frozen",
        f"Prompts:     {len(lengths):,}, of {lengths[0]:,} to {lengths[-1]:,} tokens, "
        f"and {statistics.median_low(lengths):,} at the median",
        f"Hardware:    {hardware.in_words}, at ZeRO stage {budget.zero_stage}",
        *_estimate("Sampling", budget.sampling(), hardware),
        *_estimate("Updating", budget.updating(), hardware),
        f"Checkpoint:  {budget.checkpoint_bytes() / _GIB:.3f} GiB, and the newest {recipe.keep_checkpoints} are kept",
        "These are estimates for the longest responses. Python, and CUDA itself, take some more.",
    ]
    ranks.say("\n".join(lines))


def _hardware(recipe: Recipe, world_size: int, gpu_gib: float | None) -> Hardware:
    """A plan for other GPUs than this machine's assumes that vLLM is installed there."""
    if world_size < 1 or (gpu_gib is not None and not gpu_gib > 0):
        raise UserError("--ranks and --gpu-gib must be above 0.")
    span = recipe.vllm_tensor_parallel
    if world_size % span:
        raise UserError(f"vllm_tensor_parallel is {span}, so --ranks must be a multiple of {span}, not {world_size}.")
    finds_vllm = gpu_gib is not None or find_spec("vllm") is not None
    uses_vllm = recipe.sampler == "vllm" or (recipe.sampler == "auto" and finds_vllm)
    if span > 1 and not uses_vllm:
        raise UserError(f"vllm_tensor_parallel is {span}, but the sampler is not vLLM; set sampler=vllm.")

    if gpu_gib is None and ranks.device().type == "cuda":
        gpu_gib = torch.cuda.get_device_properties(ranks.device()).total_memory / _GIB
    return Hardware(world_size, None if gpu_gib is None else gpu_gib * _GIB, uses_vllm)


@contextlib.contextmanager
def _with_a_config_and_a_tokenizer(recipe: Recipe) -> Iterator[Recipe]:
    """An adapter has its base's, and the built-in task's are made on the spot."""
    if lora.is_an_adapter(recipe.model):
        yield recipe.model_copy(update={"model": lora.base_of(Path(str(recipe.model)))})
    elif recipe.model is None:
        with tempfile.TemporaryDirectory() as scratch:
            for part in addition.tokenizer_and_config():
                part.save_pretrained(scratch)
            yield recipe.model_copy(update={"model": scratch})
    else:
        yield recipe


def _model_without_weights(recipe: Recipe) -> Any:
    config = models.load_config(recipe)
    with torch.device("meta"):
        with models.loading(recipe):
            model = transformers.AutoModelForCausalLM.from_config(config, trust_remote_code=recipe.trust_remote_code)
        if recipe.gradient_checkpointing:
            recompute.enable(model)
        if recipe.lora_rank:
            lora.add(model, recipe)
    return model


def _trial_of_the_reward(reward: rewards.Rewards, problem: Problem, codec: Codec) -> str:
    """Calls the reward on two made-up responses, so that a function that fails does so now."""
    texts = [f"Answer: \\boxed{{{problem.answer}}}", "I do not know."]
    attempts = [
        rewards.Attempt(text, problem, codec.tokenizer.encode(text, add_special_tokens=False)) for text in texts
    ]
    lines = [reward.describe()] if reward.functions else []
    for text, score in zip(texts, reward(attempts), strict=True):
        lines.append(f"The response {text[:80]!r} to it would get a reward of {score.total or 0:g}.")
    return "\n".join(lines)


def _estimate(title: str, parts: dict[str, float], hardware: Hardware) -> list[str]:
    total = sum(parts.values())
    verdict = ", which DOES NOT FIT" if hardware.gpu_bytes and total > hardware.gpu_bytes else ""
    lines = [f"{title + ':':13}{total / _GIB:.2f} GiB on a rank{verdict}"]
    return lines + [f"{size / _GIB:21.2f}  {name}" for name, size in parts.items() if size >= 0.005 * _GIB]
