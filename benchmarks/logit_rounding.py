"""Measures the error of SmolLM2's log-probs in bf16, with and without `fp32_logits`, on text that it sampled itself."""

from collections.abc import Iterator
from typing import Any

import harness
import torch
import transformers
from harness import Case, Result, Setup, models
from harness.models import SMOLLM2
from torch import Tensor

from tepo_kernels import linear_token_logprobs


def head_inputs(model: Any, ids: Tensor, length: int) -> tuple[Tensor, Tensor]:
    return model.model(ids).last_hidden_state[:, -length - 1 : -1], model.lm_head.weight


@torch.no_grad()
def cases(setup: Setup) -> Iterator[Case]:
    torch.manual_seed(0)
    length = 4 if setup.quick else 64
    exact_model = models.pretrained(SMOLLM2, setup._replace(dtype=torch.float32))
    prompt = transformers.AutoTokenizer.from_pretrained(SMOLLM2)("To add 17 and 25,", return_tensors="pt").input_ids
    prompts = prompt.expand(8, -1).to(setup.device)
    ids = exact_model.generate(prompts, do_sample=True, top_k=0, min_new_tokens=length, max_new_tokens=length)
    labels = ids[:, -length:]

    hidden, weight = head_inputs(models.pretrained(SMOLLM2, setup), ids, length)
    truths = {
        "against the same hidden states in fp64": linear_token_logprobs(hidden.double(), weight.double(), labels),
        "against the model in fp32": linear_token_logprobs(*head_inputs(exact_model, ids, length), labels),
    }
    for title, truth in truths.items():
        case = Case(title)
        for fp32_logits in (False, True):
            error = (linear_token_logprobs(hidden, weight, labels, fp32_logits=fp32_logits) - truth).abs()
            figures = {"Mean error": float(error.mean()), "Largest error": float(error.max())}
            case.results.append(Result(f"{fp32_logits=}", figures=figures))
        yield case


def main() -> None:
    args, setup = harness.arguments(harness.parser(__doc__, cpu_dtype="bf16"))
    harness.run(cases(setup), args.output, setup)


if __name__ == "__main__":
    main()
