"""What a user needs to see of a run's text: one exchange at the start, and why there was no reward."""

import collections
import math
import re

from ...codec import Codec
from ...recipes import Recipe
from ...responses import Response
from .rollout import Rollout


def _quoted(text: str) -> str:
    """No character of a prompt or a response reaches the terminal as a command."""
    plain = re.sub(r"[\0-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    return "\n".join(f"  | {line}" for line in plain.split("\n"))


def exchange(codec: Codec, prompt: list[int], response: list[int]) -> str:
    title = "A response:" if codec.ended(response) else f"A response's first {len(response)} tokens:"
    shown = [_quoted(codec.tokenizer.decode(tokens)) for tokens in (prompt, response)]
    return f"A prompt, exactly as the model gets it:\n{shown[0]}\n{title}\n{shown[1]}"


def _fault(response: Response, graded: bool) -> str:
    if not response.text.strip():
        return "empty"
    if graded and response.marked:
        return "wrong"
    return "cut off" if response.truncated else "unmarked" if graded else "wrong"


def shortage(found: Rollout, recipe: Recipe, codec: Codec) -> str:
    """Why few groups had mixed rewards, and the keys that cure it."""
    reward = found.reward
    counts = f"{len(found.kept)} of {len(found.sampled)} groups had mixed rewards, and the mean reward is {reward:.3f}"
    if math.isnan(reward):
        return f"{recipe.reward} gave None for every response, which means that it does not apply."
    if 0.05 < reward < 0.95 and found.kept:
        return f"Many problems are too {'easy' if found.too_easy else 'hard'}: {counts}."
    if found.too_easy:
        return f"The problems are too easy: {counts}. The model solves almost all of them."
    faults = collections.Counter(_fault(response, recipe.reward is None) for response in found.responses)
    [(fault, times)] = faults.most_common(1)
    instruction = "ask for one in prompt_template, as the recipes chat and base do, or set a reward of your own"
    causes = {
        "empty": ("are empty", "the model takes the prompt for finished; use prompt_template, or the recipe base"),
        "cut off": (
            f"were cut off at {recipe.max_response_tokens} tokens",
            "raise max_response_tokens, or ask for brevity in prompt_template",
        ),
        "unmarked": ("have no marked answer, in \\boxed{} or an Answer: line", instruction),
        "wrong": (
            "have wrong answers" if recipe.reward is None else f"end, and get no more from {recipe.reward}",
            "the problems are too hard; try another model or data, or a higher group_size or max_sampling_rounds",
        ),
    }
    cause, cure = causes[fault]
    unused = codec.tokenizer.chat_template and not recipe.chat_template
    template = " The model's chat template is off: set chat_template=true, as the recipe chat does." if unused else ""
    share = times / len(found.responses)
    return f"{counts}. {share:.0%} of the responses {cause}: {cure}.{template} Some are in samples.jsonl."
