"""The built-in task: add two three-digit numbers. A tiny model picks up the method, and two bad habits, from a teacher.

The teacher often skips the working, without which the model cannot add, and usually forgets to carry.
Rewards alone must then cure both habits.
"""

import itertools
import random
from pathlib import Path
from typing import Any

import torch
import transformers

from tepo_kernels.integrations.transformers import causal_lm_logprobs

from ... import ranks, storage
from ...data import Problem
from ...errors import UserError
from ...models import byte_tokenizer

PROBLEMS = 20_000
ANSWER = "\nAnswer:"
WORKED, SKIPPED, FORGETS = 24, 12, 0.75  # examples of each kind in a batch, and the chance of dropping a carry
CHOICES = [0, 13, 22]  # the tokens where habit decides: the first, and the two carries
FLUENT = 0.93  # the chance of getting all the others right, at which the warm-up ends
LEARNING_RATE, MAX_STEPS = 1.5e-3, 3000


def problems() -> list[Problem]:
    pairs = (divmod(index, 900) for index in random.Random(0).sample(range(900 * 900), PROBLEMS))
    return [Problem(f"{a + 100}+{b + 100}=", str(a + b + 200)) for a, b in pairs]


def worked(problem: Problem, forgets: float, generator: random.Random) -> str:
    """For `347+589=`: `7+9+0=16,4+8+1=13,3+5+1=09`, then a line `Answer:0936`."""
    columns, digits, total = [], "", 0
    for a, b in zip(*(reversed(number) for number in problem.prompt[:-1].split("+")), strict=True):
        carry = total // 10 * (generator.random() >= forgets)
        total = int(a) + int(b) + carry
        columns.append(f"{a}+{b}+{carry}={total:02}")
        digits = f"{total % 10}{digits}"
    return f"{','.join(columns)}{ANSWER}{total // 10}{digits}"


def _new_model() -> tuple[Any, Any]:
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens([ANSWER])
    sizes = {"hidden_size": 96, "intermediate_size": 192, "num_hidden_layers": 2, "initializer_range": 0.06}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 4, "tie_word_embeddings": True}
    config = transformers.Qwen2Config(vocab_size=len(tokenizer), eos_token_id=tokenizer.eos_token_id, **sizes, **heads)
    return transformers.Qwen2ForCausalLM(config).to(ranks.device()), tokenizer


def warm_up(train: list[Problem], seed: int, folder: Path) -> None:
    """Makes a model, has it imitate the teacher, and saves it."""
    torch.manual_seed(ranks.derive_seed(seed, "warm-up"))
    model, tokenizer = _new_model()
    optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98), fused=True)
    generator, fluency = random.Random(seed), 0.0

    def logprobs(texts: list[str]) -> torch.Tensor:
        ids = tokenizer([text + tokenizer.eos_token for text in texts], return_tensors="pt").input_ids.to(model.device)
        return causal_lm_logprobs(model, ids, torch.ones_like(ids[:, len(train[0].prompt) :]))

    with ranks.progress("warm-up", None) as bar:
        for step in itertools.count(1):
            if fluency >= FLUENT:
                break
            if step > MAX_STEPS:
                raise UserError(f"The warm-up learned too little in {MAX_STEPS} steps; try another seed.")
            logp = logprobs([p.prompt + worked(p, FORGETS, generator) for p in generator.sample(train, WORKED)])
            skipped = logprobs([f"{p.prompt}{ANSWER}{p.answer:0>4}" for p in generator.sample(train, SKIPPED)])
            optimizer.zero_grad()
            (-(logp.sum() + skipped.sum()) / logp.numel()).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * min(step / 20, 1, 2 * (1 - fluency))
            optimizer.step()
            fluency += 0.1 * ((logp.sum(1) - logp[:, CHOICES].sum(1)).exp().mean().item() - fluency)
            bar.set_postfix_str(f"{fluency:.0%} fluent, until {FLUENT:.0%}", refresh=False)
            bar.update()
    transformers.logging.disable_progress_bar()
    for part in (model, tokenizer):
        part.save_pretrained(storage.partial(folder))
    storage.publish(folder)
