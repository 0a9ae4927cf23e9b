"""The error of SmolLM2's log-probs in bf16, with and without `fp32_logits`, on text that it sampled itself."""

import torch
import transformers
from workloads import SMOLLM2

from tepo_kernels import linear_token_logprobs


@torch.no_grad()
def main() -> None:
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_pretrained(SMOLLM2, dtype=torch.float32)
    prompt = transformers.AutoTokenizer.from_pretrained(SMOLLM2)("To add 17 and 25,", return_tensors="pt").input_ids
    ids = model.generate(prompt.expand(8, -1), do_sample=True, top_k=0, min_new_tokens=64, max_new_tokens=64)
    labels = ids[:, -64:]

    def head_inputs() -> tuple[torch.Tensor, torch.Tensor]:
        return model.model(ids).last_hidden_state[:, -65:-1], model.lm_head.weight

    truths = {"the model in fp32": linear_token_logprobs(*head_inputs(), labels)}
    model = transformers.AutoModelForCausalLM.from_pretrained(SMOLLM2, dtype=torch.bfloat16)
    hidden, weight = head_inputs()
    truths["the same hidden states in fp64"] = linear_token_logprobs(hidden.double(), weight.double(), labels)
    for fp32_logits in (False, True):
        found = linear_token_logprobs(hidden, weight, labels, fp32_logits=fp32_logits)
        for name, truth in truths.items():
            error = (found - truth).abs()
            print(f"{fp32_logits=}, against {name}: mean {error.mean():.1e}, largest {error.max():.1e}")


if __name__ == "__main__":
    main()
