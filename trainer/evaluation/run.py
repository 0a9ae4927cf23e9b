"""Evaluates a model. The same command again takes up where it stopped."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from .. import data, lora, ranks, rewards, samplers, settings, storage
from ..codec import Codec
from ..data import Problem
from ..data.problem import Columns
from ..errors import UserError
from ..responses import Group, Responder, Response
from ..rewards import problems as for_rewards
from ..rewards.function import Function
from . import benchmarks, folder, scores
from .benchmarks import BENCHMARKS, Benchmark
from .options import Options

VLLM_RESPONSES_AT_ONCE = 1024  # on each rank, between saves

_SHAPE_RESPONSES = {"model", "bf16", *settings.PROMPT_KEYS, "max_prompt_tokens", "max_response_tokens", "seed"}
_SHAPE_RESPONSES |= {"top_p", "top_k"}


class Task(NamedTuple):
    title: str
    problems: list[Problem]
    samples: int
    temperature: float


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


def _slug(name: str) -> str:
    return re.sub(r"[^\w-]+", "-", name).strip("-")[-60:]


def _problems(source: str | Path, columns: Columns, options: Options, functions: list[Function]) -> list[Problem]:
    reader = functools.partial(data.read, source, encoding=options.encoding)
    return for_rewards.load(str(source), reader, columns, functions).problems


def _task(name: str, options: Options, functions: list[Function]) -> Task:
    if benchmark := BENCHMARKS.get(name):
        local = options.data_dir and benchmarks.local_file(name, Path(options.data_dir).expanduser())
        problems = _problems(local or benchmark.source, Columns(None, None), options, functions)
        if len(problems) != benchmark.rows:
            ranks.say(
                f"Warning: {benchmark.title} has {len(problems):,} problems here, and {benchmark.rows:,} in the paper."
            )
        if options.prompt_template is None:  # chat messages bring their own instruction
            wrap = benchmarks.INSTRUCTION.replace
            problems = [
                p if p.messages else dataclasses.replace(p, prompt=wrap("{prompt}", p.prompt)) for p in problems
            ]
    elif name.isidentifier() and not Path(name).exists():
        raise UserError(f"{name} is neither a file nor a benchmark. {settings.nearest(name, BENCHMARKS)}")
    else:
        benchmark = Benchmark(name, name)
        problems = _problems(name, for_rewards.columns_of(options), options, functions)
    samples = options.samples or benchmark.samples
    usual = benchmarks.TEMPERATURE if samples > 1 else 0.0
    temperature = usual if options.temperature is None else options.temperature
    return Task(benchmark.title, problems[: options.limit], samples, temperature)


def _plan(tasks: list[Task], options: Options) -> dict[str, Any]:
    """Everything that the responses depend on. A folder is resumed only under the same plan."""
    files = sorted(path for path in Path(str(options.model)).glob("*") if path.is_file())
    entries = []
    for number, task in enumerate(tasks, 1):
        content = [(problem.prompt, problem.answer, problem.messages) for problem in task.problems]
        file = f"{number}-{_slug(task.title)}.jsonl"
        tools = [problem.tools for problem in task.problems if problem.tools]
        entries.append({**task._asdict(), "problems": len(content), "digest": _digest(content + tools), "file": file})
    stamp = _digest([(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files])
    scoring = {"reward": options.reward, "reward_weights": options.reward_weights} if options.reward else {}
    chosen = {key: getattr(options, key) for key in settings.RECORDED_CHOICES if key in options.model_fields_set}
    return {
        **options.model_dump(include=_SHAPE_RESPONSES),
        "model_version": stamp,
        "data": entries,
        **scoring,
        **chosen,
    }


def _default_folder(plan: dict[str, Any]) -> str:
    """Returns the folder in which this plan was begun, or else a new one."""
    stem = f"eval-{_slug(plan['model'])}-"
    for begun in sorted(Path("runs").glob(f"{stem}*/{folder.PLAN}")):
        if folder.difference(begun.parent, plan) is None:
            return str(begun.parent)
    return f"runs/{stem}{_digest(plan)}"


def _saved(response: Response, by_the_grader: bool) -> dict[str, Any]:
    verdict: dict[str, Any] = {"correct": response.score > 0}
    if not by_the_grader:
        verdict = {"reward": None if math.isnan(response.score) else response.score, "fields": response.fields or {}}
    counts = {"tokens": len(response.tokens), "truncated": response.truncated, "capped": response.capped}
    return {"text": response.text, **verdict, **counts}


def _row(index: int, group: Group, by_the_grader: bool) -> dict[str, Any]:
    responses = [_saved(response, by_the_grader) for response in group.responses]
    row = {"index": index, "prompt": group.problem.prompt, "answer": group.problem.answer, "responses": responses}
    for_regrading = {"opened": group.responses[0].opened, "reasoning_marks": group.responses[0].marks}
    return row | {key: value for key, value in for_regrading.items() if value}


def _sample(task: Task, done: int, path: Path, respond: Responder, options: Options) -> None:
    if over := sum(not respond.codec.fits(prompt) for prompt in respond.codec.encode(task.problems)):
        ranks.say(
            f"{task.title}: {over} prompts are over {respond.codec.max_prompt_tokens:,} tokens, and count as wrong."
        )
    at_once = VLLM_RESPONSES_AT_ONCE if samplers.uses_vllm(options) else options.sampler_batch_size
    size = max(at_once // task.samples, 1) * ranks.count()
    with ranks.progress(task.title, len(task.problems), done) as bar:
        for start in range(done - done % size, len(task.problems), size):  # whole chunks, so the seeds stay the same
            seed = ranks.derive_seed(options.seed, task.title, start)
            groups = respond(task.problems[start : start + size], task.samples, task.temperature, seed)
            rows = [
                _row(index, group, not options.reward) for index, group in enumerate(groups, start) if index >= done
            ]
            if ranks.rank() == 0:
                storage.append_rows(path, rows)
            bar.update(len(rows))


def evaluate(options: Options) -> None:
    ranks.join()
    if not options.regrade:
        samplers.uses_vllm(options)  # raises before any folder is made
    if options.regrade and options.reward:
        raise UserError("regrade uses only the built-in grader; to use a reward of your own, evaluate again.")
    reward = rewards.load(options)

    # An evaluation that goes on keeps its choices. Without an output_dir, its folder follows from its problems.
    asked = options
    if asked.output_dir:
        options = ranks.on_first(lambda: folder.as_started(Path(str(asked.output_dir)), asked))
    tasks = [_task(name, options, reward.functions) for name in dict.fromkeys(options.data)]
    plan = ranks.on_first(lambda: _plan(tasks, asked))
    output = Path(options.output_dir or _default_folder(plan))
    options = ranks.on_first(lambda: settings.dated(folder.as_started(output, asked)))
    plan |= options.model_dump(include=set(settings.RECORDED_CHOICES))

    if options.regrade:
        ranks.say(scores.table(ranks.on_first(lambda: folder.regrade(output))))
        ranks.finish()
        return
    with contextlib.ExitStack() as stack:
        options = stack.enter_context(lora.merged(options))
        codec, respond = Codec(options), None
        ranks.on_first(lambda: stack.enter_context(storage.locked(output)))
        progress = ranks.on_first(lambda: folder.start(output, plan))
        ranks.say(f"{'Resuming' if any(progress) else 'Saving'} in {output}.")
        for task, entry, done in zip(tasks, plan["data"], progress, strict=True):
            if done < len(task.problems):
                respond = respond or Responder(samplers.create(options, codec), codec, reward)
                _sample(task, done, folder.responses_file(output, entry), respond, options)
        ranks.say(scores.table(ranks.on_first(lambda: folder.finish(output))))
    ranks.finish()
