"""This sampler uses vLLM. An engine lives in the processes of one or several ranks, on their devices."""

import functools
import itertools
import os
from typing import Any, NamedTuple

import torch

from .. import ranks
from ..codec import Codec
from ..errors import UserError
from ..settings import Settings
from . import vllm_shared_memory, vllm_support, vllm_weights
from .base import Sample, Truncation, Weights

CPU_CACHE_BYTES = 1 << 30


class _Request(NamedTuple):
    prompt: list[int]
    seed: int


def _device_options(settings: Settings, on_gpu: bool) -> dict[str, Any]:
    from vllm import EngineArgs

    if not on_gpu:
        return {"enforce_eager": True, "kv_cache_memory_bytes": CPU_CACHE_BYTES}
    options: dict[str, Any] = {"enable_sleep_mode": True, "gpu_memory_utilization": settings.vllm_memory_share}

    # From 0.34, vLLM's default cache caps torch's allocator for the whole process, and so for the trainer too.
    if hasattr(EngineArgs, "enable_extensible_kv_cache"):
        options["enable_extensible_kv_cache"] = False
    return options


class VllmSampler:
    def __init__(self, settings: Settings, codec: Codec, trained: Any) -> None:
        os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"  # Weights are handed over within the process.
        os.environ.setdefault("VLLM_NO_USAGE_STATS", "1")
        os.environ.setdefault("VLLM_LOGGING_LEVEL", "WARNING")
        from vllm import LLM

        self.codec = codec
        self.trained = trained
        self.on_gpu = ranks.device().type == "cuda"
        self.asleep = False
        self.span = settings.vllm_tensor_parallel  # how many ranks an engine has
        self.first_rank = ranks.rank() - ranks.rank() % self.span  # of this engine
        torch.cuda.empty_cache()  # vLLM counts what torch has cached as taken.
        engine = functools.partial(
            LLM,
            settings.model,
            trust_remote_code=settings.trust_remote_code,
            dtype="bfloat16" if settings.bf16 else "float32",
            max_model_len=codec.context,
            distributed_executor_backend="external_launcher",
            generation_config="vllm",
            language_model_only=True,  # The trainer has no vision tower to push.
            logprobs_mode="processed_logprobs",  # after the temperature
            seed=ranks.derive_seed(settings.seed, self.first_rank),
            tensor_parallel_size=self.span,
            **_device_options(settings, self.on_gpu),
        )
        self.engine, self.nucleus = vllm_support.start(engine, Truncation.of(settings, trained is not None))
        if self.span > 1 and not self.on_gpu:
            vllm_shared_memory.release_names()

    def sleep(self) -> None:
        if self.on_gpu and not self.asleep:
            self.engine.sleep(level=2)  # This discards the weights, which are about to change.
            self.asleep = True

    def wake(self, weights: Weights) -> None:
        if self.asleep:
            torch.cuda.empty_cache()
            self.engine.wake_up(tags=["weights"])
        weights = weights if self.trained is None else vllm_weights.as_in_a_checkpoint(self.trained, weights)
        vllm_weights.push(self.engine, weights)
        if self.asleep:
            torch.cuda.empty_cache()
            self.engine.wake_up()
            self.asleep = False
        if not self.on_gpu:
            self.engine.apply_model(vllm_weights.repack_on_cpu)
        self.engine.reset_prefix_cache()

    def check_room(self, more_bytes: int) -> None:
        if not self.on_gpu:
            return
        torch.cuda.empty_cache()
        free, total = min(ranks.gather(torch.cuda.mem_get_info()))
        short = max(ranks.gather(more_bytes)) - free
        if short > 0:
            share = self.codec.settings.vllm_memory_share
            raise UserError(
                f"After the first update, Adam's state and vLLM would need {short / 2**30:.1f} GiB more than a GPU "
                f"has; lower vllm_memory_share from {share} to under {max(share - short / total, 0):.2f}, or use more "
                "ranks or LoRA."
            )

    def sample(
        self, prompts: list[list[int]], count: int, temperature: float, seed: int, limit: int | None = None
    ) -> list[list[Sample]]:
        own_requests: list[_Request] = []
        for prompt in prompts:
            for _ in range(count):
                own_requests.append(_Request(prompt, ranks.derive_seed(seed, len(own_requests))))

        # The ranks of an engine each run its scheduler, so each must ask for all their responses, in one order.
        requests_of_rank = [own_requests]
        if self.span > 1:
            requests_of_rank = ranks.gather(own_requests)[self.first_rank : self.first_rank + self.span]
        results = self._generate(list(itertools.chain(*requests_of_rank)), temperature, limit)

        first = sum(map(len, requests_of_rank[: ranks.rank() - self.first_rank]))
        own_results = results[first : first + len(own_requests)]
        samples = [self.nucleus.sample(result.outputs[0], temperature) for result in own_results]
        return [samples[start : start + count] for start in range(0, len(samples), count)]

    def _generate(self, requests: list[_Request], temperature: float, limit: int | None) -> Any:
        from vllm import SamplingParams

        shared = {
            **self.nucleus.options(temperature),
            "stop_token_ids": self.codec.end_ids,
            # With these, vLLM seeks the stop texts in the same text as `Codec.ended` does.
            "stop": self.codec.stop_texts,
            "detokenize": bool(self.codec.stop_texts),
            "skip_special_tokens": False,
            "spaces_between_special_tokens": False,
        }
        prompts = [{"prompt_token_ids": request.prompt} for request in requests]
        options = [
            SamplingParams(max_tokens=self.codec.room(request.prompt, limit), seed=request.seed, **shared)
            for request in requests
        ]
        return self.engine.generate(prompts, options, use_tqdm=False)
