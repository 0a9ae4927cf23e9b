"""A plan holds all that an evaluation's responses depend on. A folder is taken up again only under the same plan."""

import hashlib
import re
from pathlib import Path

from .. import migrations, settings
from . import folder
from .options import EvalOptions
from .records import Plan, PlannedSet
from .tasks import Task

_KEYS_THAT_SHAPE_RESPONSES = {
    *settings.PROMPT_KEYS,
    *("model", "bf16", "max_prompt_tokens", "max_response_tokens", "seed", "top_p", "top_k"),
}


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


def _slug(name: str) -> str:
    return re.sub(r"[^\w-]+", "-", name).strip("-")[-60:]


def _planned(number: int, task: Task) -> PlannedSet:
    contents = [(problem.prompt, migrations.earlier_answer(problem), problem.messages) for problem in task.problems]
    tools = [problem.tools for problem in task.problems if problem.tools]
    return PlannedSet(
        title=task.title,
        problems=len(task.problems),
        samples=task.samples,
        temperature=task.temperature,
        digest=_digest([*contents, *tools]),
        file=f"{number}-{_slug(task.title)}.jsonl",
    )


def _version_of(model: str) -> str:
    """It changes when a file in the model's folder does."""
    files = sorted(path for path in Path(model).glob("*") if path.is_file())
    return _digest([(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files])


def plan_of(tasks: list[Task], options: EvalOptions) -> Plan:
    """Of the recorded choices, it has only those that the user made. A folder that was begun settles the others."""
    plan = options.model_dump(include=_KEYS_THAT_SHAPE_RESPONSES)
    plan["model_version"] = _version_of(str(options.model))
    plan["data"] = [_planned(number, task) for number, task in enumerate(tasks, 1)]
    if options.reward:
        plan |= options.model_dump(include={"reward", "reward_weights"})
    return plan | options.model_dump(include=set(settings.RECORDED_CHOICES), exclude_unset=True)


def default_folder(plan: Plan) -> Path:
    """Returns the folder in which this plan was begun, or else a new one."""
    stem = f"eval-{_slug(plan['model'])}-"
    for begun in sorted(Path("runs").glob(f"{stem}*/{folder.PLAN}")):
        if folder.difference(begun.parent, plan) is None:
            return begun.parent
    return Path("runs", stem + _digest(plan))
