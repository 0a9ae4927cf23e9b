"""This module evaluates a model. The same command again takes up where it stopped."""

import contextlib
import math
from pathlib import Path

from .. import ranks, rewards, samplers, settings, storage
from ..codec import Codec
from ..errors import UserError
from ..responses import Group, Responder, Response
from ..training.run.export import as_a_model
from . import folder, plans, scores, tasks
from .options import EvalOptions
from .records import Plan, SavedGroup, SavedResponse
from .tasks import Task

_VLLM_RESPONSES_AT_ONCE = 1024  # on each rank, between saves


def evaluate(asked: EvalOptions) -> None:
    ranks.join()
    if asked.regrade and asked.reward:
        raise UserError("regrade uses only the built-in grader; to use a reward of your own, evaluate again.")
    if not asked.regrade:
        samplers.uses_vllm(asked)  # This raises before any folder is made.
    reward = rewards.load(asked)

    # An evaluation that goes on keeps its choices. Without an output_dir, its folder follows from its problems.
    options = asked
    if asked.output_dir:
        options = ranks.on_first(lambda: folder.with_its_choices(Path(str(asked.output_dir)), asked))
    all_tasks = [tasks.load(name, options, reward) for name in dict.fromkeys(options.data)]
    plan = ranks.on_first(lambda: plans.plan_of(all_tasks, asked))
    output = Path(asked.output_dir) if asked.output_dir else ranks.on_first(lambda: plans.default_folder(plan))
    options = ranks.on_first(lambda: settings.dated(folder.with_its_choices(output, asked)))
    plan |= options.model_dump(include=set(settings.RECORDED_CHOICES))

    if options.regrade:
        ranks.say(scores.table(ranks.on_first(lambda: folder.regrade(output))))
    else:
        _carry_out(plan, all_tasks, options, reward, output)
    ranks.finish()


def _carry_out(plan: Plan, all_tasks: list[Task], options: EvalOptions, reward: rewards.Rewards, output: Path) -> None:
    with contextlib.ExitStack() as stack:
        options = stack.enter_context(as_a_model(options))
        codec = Codec(options)
        ranks.on_first(lambda: stack.enter_context(storage.locked(output)))
        problems_done = ranks.on_first(lambda: folder.start(output, plan))
        ranks.say(f"{'Resuming' if any(problems_done) else 'Saving'} in {output}.")

        respond = None  # The model loads only if there is work left.
        for task, planned, done in zip(all_tasks, plan["data"], problems_done, strict=True):
            if done < len(task.problems):
                respond = respond or Responder(samplers.create(options, codec), codec, reward)
                _sample(task, done, folder.responses_file(output, planned), respond, options)
        ranks.say(scores.table(ranks.on_first(lambda: folder.finish(output))))


def _sample(task: Task, done: int, file: Path, respond: Responder, options: EvalOptions) -> None:
    codec = respond.codec
    too_long = codec.count_too_long(task.problems)
    if too_long:
        ranks.say(f"{task.title}: {too_long} prompts are over {codec.max_prompt_tokens:,} tokens, and count as wrong.")

    responses_at_once = _VLLM_RESPONSES_AT_ONCE if samplers.uses_vllm(options) else options.sampler_batch_size
    chunk = max(responses_at_once // task.samples, 1) * ranks.count()
    first = done - done % chunk  # A chunk that was begun is sampled whole, so that the seeds stay the same.
    with ranks.progress(task.title, len(task.problems), done) as bar:
        for start in range(first, len(task.problems), chunk):
            seed = ranks.derive_seed(options.seed, task.title, start)
            groups = respond(task.problems[start : start + chunk], task.samples, task.temperature, seed)
            rows = [_saved_group(index, group, options) for index, group in enumerate(groups, start) if index >= done]
            if ranks.rank() == 0:
                storage.append_rows(file, rows)
            bar.update(len(rows))


def _saved_response(response: Response, options: EvalOptions) -> SavedResponse:
    saved = SavedResponse(
        text=response.text, tokens=len(response.tokens), truncated=response.truncated, capped=response.capped
    )
    if options.reward:
        saved["reward"] = None if math.isnan(response.score) else response.score
        saved["fields"] = response.fields or {}
    else:
        saved["correct"] = response.score > 0
    return saved


def _saved_group(index: int, group: Group, options: EvalOptions) -> SavedGroup:
    responses = [_saved_response(response, options) for response in group.responses]
    saved = SavedGroup(index=index, prompt=group.problem.prompt, answer=group.problem.answer, responses=responses)
    first = group.responses[0]
    if first.opened:
        saved["opened"] = first.opened
    if first.marks:
        saved["reasoning_marks"] = first.marks
    return saved
