"""The built-in task is to add two three-digit numbers. A tiny model picks up the method from a careless teacher.

The teacher often skips the working, without which the model cannot add, and usually forgets to carry.
Rewards alone must then cure both habits.
"""

import random
from pathlib import Path
from typing import Any

import torch
import transformers

from tepo_kernels.integrations.transformers import causal_lm_logprobs

from ... import ranks
from ...data import Problem
from ...errors import UserError
from ...models import byte_tokenizer

_PROBLEMS = 20_000
_ANSWER_MARK = "\nAnswer:"

_WORKED_EXAMPLES = 24  # in a batch
_EXAMPLES_WITHOUT_WORKING = 12
_CHANCE_OF_DROPPING_A_CARRY = 0.75
_TOKENS_OF_HABIT = [0, 13, 22]  # the first token, and the two carries
_FLUENT = 0.93  # The warm-up ends at this chance of getting all the other tokens right.
_LEARNING_RATE = 1.5e-3
_MAX_STEPS = 3000


def problems() -> list[Problem]:
    sums = []
    for index in random.Random(0).sample(range(900 * 900), _PROBLEMS):
        first = 100 + index // 900
        second = 100 + index % 900
        sums.append(Problem(f"{first}+{second}=", str(first + second)))
    return sums


def worked(problem: Problem, chance_of_dropping_a_carry: float, generator: random.Random) -> str:
    """For `347+589=`, this returns `7+9+0=16,4+8+1=13,3+5+1=09` and then a line `Answer:0936`."""
    first, second = problem.prompt.removesuffix("=").split("+")
    columns = []
    digits = ""
    total = 0
    for upper, lower in zip(reversed(first), reversed(second), strict=True):
        remembers = generator.random() >= chance_of_dropping_a_carry
        carry = total // 10 if remembers else 0
        total = int(upper) + int(lower) + carry
        columns.append(f"{upper}+{lower}+{carry}={total:02}")
        digits = f"{total % 10}{digits}"
    return f"{','.join(columns)}{_ANSWER_MARK}{total // 10}{digits}"


def tokenizer_and_config() -> tuple[Any, Any]:
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens([_ANSWER_MARK])
    sizes = {"hidden_size": 96, "intermediate_size": 192, "num_hidden_layers": 2, "initializer_range": 0.06}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 4, "tie_word_embeddings": True}
    config = transformers.Qwen2Config(vocab_size=len(tokenizer), eos_token_id=tokenizer.eos_token_id, **sizes, **heads)
    return tokenizer, config


def _teachers_examples(train: list[Problem], generator: random.Random) -> tuple[list[str], list[str]]:
    """Returns a batch of examples with their working, and a batch without."""
    with_working = []
    for problem in generator.sample(train, _WORKED_EXAMPLES):
        with_working.append(problem.prompt + worked(problem, _CHANCE_OF_DROPPING_A_CARRY, generator))
    hurried = generator.sample(train, _EXAMPLES_WITHOUT_WORKING)
    return with_working, [f"{problem.prompt}{_ANSWER_MARK}{problem.answer:0>4}" for problem in hurried]


def warm_up(train: list[Problem], seed: int, folder: Path) -> None:
    """Makes a model, has it imitate the teacher, and saves it."""
    torch.manual_seed(ranks.derive_seed(seed, "warm-up"))
    tokenizer, config = tokenizer_and_config()
    model: Any = transformers.Qwen2ForCausalLM(config)
    model.to(ranks.device())
    optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98), fused=True)
    generator = random.Random(seed)
    prompt_length = len(train[0].prompt)

    def logprobs(texts: list[str]) -> torch.Tensor:
        ids = tokenizer([text + tokenizer.eos_token for text in texts], return_tensors="pt").input_ids.to(model.device)
        return causal_lm_logprobs(model, ids, torch.ones_like(ids[:, prompt_length:]))

    fluency = 0.0
    with ranks.progress("warm-up", None) as bar:
        for step in range(1, _MAX_STEPS + 1):
            worked_logp, hurried_logp = map(logprobs, _teachers_examples(train, generator))
            loss = -(worked_logp.sum() + hurried_logp.sum()) / worked_logp.numel()
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(step / 20, 1, 2 * (1 - fluency))
            optimizer.step()

            logp_of_the_method = worked_logp.sum(1) - worked_logp[:, _TOKENS_OF_HABIT].sum(1)
            fluency += 0.1 * (logp_of_the_method.exp().mean().item() - fluency)
            bar.set_postfix_str(f"{fluency:.0%} fluent, until {_FLUENT:.0%}", refresh=False)
            bar.update()
            if fluency >= _FLUENT:
                break
        else:
            raise UserError(f"The warm-up learned too little in {_MAX_STEPS} steps; try another seed.")

    transformers.logging.disable_progress_bar()
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
