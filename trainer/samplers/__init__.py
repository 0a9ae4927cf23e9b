"""There are two samplers, behind the interface in `base`."""

from importlib.util import find_spec
from typing import Any

from .. import ranks
from ..codec import Codec
from ..errors import UserError
from ..settings import Settings
from .base import Sample, Sampler, Truncation

__all__ = ["Sample", "Sampler", "Truncation", "create", "uses_vllm"]


def uses_vllm(settings: Settings) -> bool:
    """It raises if the settings ask for what cannot be had."""
    if settings.sampler == "vllm" and not find_spec("vllm"):
        raise UserError(
            "sampler is vllm, which is not installed; install the [vllm] extra, or set sampler=transformers."
        )
    is_vllm = settings.sampler != "transformers" and bool(find_spec("vllm"))
    span = settings.vllm_tensor_parallel
    if span > 1 and not is_vllm:
        raise UserError(f"vllm_tensor_parallel is {span}, but the sampler is not vLLM; set sampler=vllm.")
    if span > 1 and ranks.count() % span:
        raise UserError(f"vllm_tensor_parallel is {span}, so launch a multiple of {span} ranks, not {ranks.count()}.")
    return is_vllm


def create(settings: Settings, codec: Codec, trained: Any = None, whole: bool = True) -> Sampler:
    """`trained` is the model whose weights will be pushed, and `whole` says that every rank holds all of it."""
    if uses_vllm(settings):
        from .vllm import VllmSampler

        return VllmSampler(settings, codec, trained)
    from .transformers import TransformersSampler

    return TransformersSampler(settings, codec, trained if whole else None, training=trained is not None)
