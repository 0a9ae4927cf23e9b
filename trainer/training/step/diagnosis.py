"""These messages show a user the text of a run: one exchange at the start, and why few groups had mixed rewards."""

import collections
import math
import re

from ...codec import Codec
from ...recipes import Recipe
from ...responses import Response
from .rollout import Rollout

_CONTROL_CHARACTER = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f]")


def quoted(text: str) -> str:
    """Indents a prompt or a response. None of its characters reaches the terminal as a command."""
    plain = _CONTROL_CHARACTER.sub(lambda character: repr(character[0])[1:-1], text)
    return "\n".join(f"  | {line}" for line in plain.split("\n"))


def exchange(codec: Codec, prompt: list[int], response: list[int]) -> str:
    lines = [
        "A prompt, exactly as the model gets it:",
        quoted(codec.tokenizer.decode(prompt)),
        "A response:" if codec.ended(response) else f"A response's first {len(response)} tokens:",
        quoted(codec.tokenizer.decode(response)),
    ]
    return "\n".join(lines)


def _fault_and_cure(response: Response, recipe: Recipe) -> str:
    """Returns the end of a sentence that starts with "40% of the responses"."""
    too_hard = "the problems are too hard; try another model or data, or a higher group_size or max_sampling_rounds"
    if not response.text.strip():
        return "are empty: the model takes the prompt for finished; use prompt_template, or the recipe base"
    if recipe.reward is None and response.marked:
        return f"have wrong answers: {too_hard}"
    if response.truncated:
        return (
            f"were cut off at {recipe.max_response_tokens} tokens: "
            "raise max_response_tokens, or ask for brevity in prompt_template"
        )
    if recipe.reward is None:
        return (
            "have no marked answer, in \\boxed{} or an Answer: line: "
            "ask for one in prompt_template, as the recipes chat and base do, or set a reward of your own"
        )
    return (
        f"end, and get no more from {recipe.reward}: check that it reads the response; "
        "if it does, the problems are too easy or too hard for this model"
    )


def shortage(rollout: Rollout, recipe: Recipe, codec: Codec, full_reward: float | None) -> str:
    """Says why few groups had mixed rewards, and which keys cure that."""
    reward = rollout.reward
    if math.isnan(reward):
        return f"{recipe.reward} gave None for every response, which means that it does not apply."

    counts = f"{len(rollout.mixed)} of {len(rollout.sampled)} groups had mixed rewards"
    scores = {response.score for response in rollout.responses if not math.isnan(response.score)}
    counts += f", and every reward was {reward:g}" if len(scores) == 1 else f", and the mean reward is {reward:.3f}"
    if rollout.mostly_reaches(full_reward):
        return f"Many problems are too easy: {counts}."
    if rollout.mixed and len(rollout.mixed) > len(rollout.sampled) / 10:
        return f"Many problems are too hard: {counts}."

    faults = collections.Counter(_fault_and_cure(response, recipe) for response in rollout.responses)
    [(commonest, times)] = faults.most_common(1)
    message = f"{counts}. {times / faults.total():.0%} of the responses {commonest}."
    if codec.tokenizer.chat_template and not recipe.chat_template:
        message += " The model's chat template is off: set chat_template=true, as the recipe chat does."
    return f"{message} Some are in samples.jsonl."
