"""The built-in task: add two three-digit numbers column by column, and a tiny model that can just about do it."""

import itertools
import random
from pathlib import Path

import torch
import transformers

from tepo_kernels.integrations.transformers import causal_lm_logprobs

from .. import ranks, storage
from ..data import Problem
from ..errors import UserError
from ..models import byte_tokenizer

PROBLEMS = 20_000
WARM_ENOUGH = 0.15  # the chance of sampling the worked answer
MAX_WARM_UP_STEPS = 2000


def problems() -> list[Problem]:
    pairs = (divmod(index, 900) for index in random.Random(0).sample(range(900 * 900), PROBLEMS))
    return [Problem(f"{a + 100}+{b + 100}=", str(a + b + 200)) for a, b in pairs]


def worked(problem: Problem) -> str:
    """For `347+589=`: `7+9+0=16,4+8+1=13,3+5+1=09`, then `Answer: 0936`. All have one length."""
    columns, carry = [], 0
    for a, b in zip(*(reversed(number) for number in problem.prompt[:-1].split("+")), strict=True):
        total = int(a) + int(b) + carry
        columns.append(f"{a}+{b}+{carry}={total:02}")
        carry = total // 10
    return f"{','.join(columns)}\nAnswer:{problem.answer:0>4}"


def warm_up(train: list[Problem], seed: int, folder: Path) -> None:
    """Makes a model, shows it worked answers until it gets a few right, and saves it."""
    torch.manual_seed(ranks.derive_seed(seed, "warm-up"))
    tokenizer = byte_tokenizer()
    sizes = {"hidden_size": 96, "intermediate_size": 192, "num_hidden_layers": 3, "max_position_embeddings": 128}
    heads = {"num_attention_heads": 3, "num_key_value_heads": 3, "tie_word_embeddings": True}
    config = transformers.Qwen2Config(vocab_size=len(tokenizer), eos_token_id=tokenizer.eos_token_id, **sizes, **heads)
    model = transformers.Qwen2ForCausalLM(config).to(ranks.device())
    optimizer = torch.optim.AdamW(model.parameters(), 2e-3, (0.9, 0.98))
    stream = itertools.cycle(train)
    with ranks.progress("warm-up", round(100 * WARM_ENOUGH)) as bar:
        for step in range(1, MAX_WARM_UP_STEPS):
            batch = list(itertools.islice(stream, 32))
            texts = [problem.prompt + worked(problem) + tokenizer.eos_token for problem in batch]
            ids = tokenizer(texts, return_tensors="pt").input_ids.to(ranks.device())
            logp = causal_lm_logprobs(model, ids, torch.ones_like(ids[:, len(batch[0].prompt) :]))
            chance = logp.sum(1).exp().mean().item()
            bar.update(max(int(100 * min(chance, WARM_ENOUGH)) - bar.n, 0))
            if chance >= WARM_ENOUGH:
                break
            optimizer.zero_grad()
            (-logp.mean()).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.param_groups[0]["lr"] = 2e-3 * min(step / 20, 1)
            optimizer.step()
        else:
            raise UserError(f"The warm-up learned too little in {MAX_WARM_UP_STEPS} steps; try another seed.")
    transformers.logging.disable_progress_bar()
    for part in (model, tokenizer):
        part.save_pretrained(storage.partial(folder))
    storage.publish(folder)
