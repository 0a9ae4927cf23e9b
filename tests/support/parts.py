"""Steps whose prefixes are long enough to be kept, and a loop that runs them in parts."""

import contextlib
import random

import torch

from tepo_kernels.integrations.transformers import causal_lm_parts

from .devices import beside
from .rollouts import trunk_passes


def _text(draw, length):
    return [draw.randrange(10, 90) for _ in range(length)]


def group(rows=8, prompt=24, response=5, seed=0, start=()):
    """Each response starts with a token of its own."""
    draw = random.Random(seed)
    shared = [*start, 3 + seed, *_text(draw, prompt - 1)]
    return [(shared, [10 + row, *_text(draw, response - 1)], draw.uniform(0.2, 1) * (-1) ** row) for row in range(rows)]


def deep_tree(seed=0):
    """Returns a system prompt, then prompts, and then turns. A turn's reasoning does not stay in the conversation."""
    draw = random.Random(seed)
    system = _text(draw, 14)
    rows = group(4, 11, 6, 1, system) + group(3, 9, 7, 2, system) + group(2, 12, 4, 3, system[:9])
    conversation = [*system, 7, *_text(draw, 6)]
    for turn in range(4):
        rows.append((conversation, [91, *_text(draw, 6)], 0.5 - turn))
        conversation = conversation + _text(draw, 7)
    draw.shuffle(rows)
    return rows


def random_tree(seed):
    """Rows fork off each other anywhere, trained tokens included. Some have no advantage, and some come twice."""
    draw = random.Random(seed)
    rows = [(_text(draw, 20), _text(draw, 4), 1.0)]
    for _ in range(11):
        prompt, response, _ = draw.choice(rows)
        tokens = (prompt + response)[: draw.randint(len(prompt) // 2, len(prompt) + 4)]
        tokens += _text(draw, draw.choice([0, 2, 5, 9]))
        trained = draw.randint(1, min(6, len(tokens) - 1))
        rows.append((tokens[:-trained], tokens[-trained:], draw.choice([0.0, 1.0, -0.5, 0.3])))
    return rows


def parts_of(model, batch, max_tokens, **options):
    ids, attended, mask, _ = beside(model, batch)
    return causal_lm_parts(model, ids, mask, attention_mask=attended, max_tokens=max_tokens, **options)


def flat_gradient(model):
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in trained])


@contextlib.contextmanager
def tokens_run(model):
    """Yields a dict that then lists the tokens of each pass with a graph under True, and of the others under False."""
    found = {}
    with trunk_passes(model) as passes:
        yield found
    found.update({graph: [tokens for tokens, has_one in passes if has_one == graph] for graph in (True, False)})


def in_parts(model, batch, max_tokens, loss_options=None, **options):
    """Returns the TEPO loss's gradient, and `tokens_run`."""
    parts = parts_of(model, batch, max_tokens, **options)
    model.zero_grad()
    with tokens_run(model) as tokens:
        for part in parts:
            part.tepo_loss(None, batch.adv, **loss_options or {}).backward()
    return flat_gradient(model), tokens
