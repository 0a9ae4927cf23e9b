"""This module keeps an evaluation's folder, which holds its plan, every response, and the results."""

from pathlib import Path
from typing import cast

from tqdm import tqdm

from .. import migrations, rewards, settings, storage
from ..errors import UserError
from ..grading import grade, reasoning
from . import scores
from .options import EvalOptions
from .records import Plan, PlannedSet, Results, SavedGroup, SetResult

PLAN = "evaluation.json"
RESULTS = "results.json"


def read_plan(folder: Path) -> Plan:
    return migrations.settings(storage.read_json(folder / PLAN), folder / PLAN)


def responses_file(folder: Path, planned: PlannedSet) -> Path:
    return folder / "responses" / planned["file"]


def read_groups(folder: Path, planned: PlannedSet) -> list[SavedGroup]:
    return cast(list[SavedGroup], storage.read_rows(responses_file(folder, planned)))


def read_results(folder: Path) -> Results:
    return cast(Results, storage.read_json(folder / RESULTS))


def with_its_choices(folder: Path, options: EvalOptions) -> EvalOptions:
    """Returns the options with the choices of the evaluation in this folder, wherever the user has made none."""
    if not (folder / PLAN).is_file():
        return options
    saved = read_plan(folder)
    unset = set(settings.RECORDED_CHOICES) - options.model_fields_set
    return options.model_copy(update={key: saved[key] for key in unset})


def difference(folder: Path, plan: Plan) -> str | None:
    """Names a key in which the evaluation in this folder differs from the plan."""
    saved = read_plan(folder)
    return next((key for key in [*plan, "reward"] if saved.get(key) != plan.get(key)), None)


def start(folder: Path, plan: Plan) -> list[int]:
    """Begins the plan, or takes it up again. Returns how many problems of each set are done."""
    if (folder / PLAN).exists():
        key = difference(folder, plan)
        if key is not None:
            raise UserError(f"{folder} holds an evaluation with another {key}; choose another output_dir.")
    elif any(path != storage.partial(folder / PLAN) for path in folder.iterdir()):
        raise UserError(f"{folder} is not empty; choose another output_dir.")
    storage.write_json(folder / PLAN, plan)
    (folder / "responses").mkdir(exist_ok=True)

    done = []
    for planned in plan["data"]:
        groups = read_groups(folder, planned)
        storage.write_rows(responses_file(folder, planned), groups)  # This drops a line that was cut short.
        done.append(len(groups))
    return done


def _result_of(groups: list[SavedGroup], title: str, has_a_reward: bool) -> SetResult:
    responses = [response for group in groups for response in group["responses"]]
    if has_a_reward:
        result = scores.mean_reward(groups, title)
        result["fields"] = rewards.means_by_name(response["fields"] for response in responses)
    else:
        result = scores.accuracy([[response["correct"] for response in group["responses"]] for group in groups])
    result["truncated"] = sum(response["truncated"] for response in responses)
    result["capped"] = sum(response["capped"] for response in responses)
    return result


def finish(folder: Path) -> Results:
    """Computes the results from the saved responses, and saves them."""
    plan = read_plan(folder)
    sets = {}
    for planned in plan["data"]:
        groups = read_groups(folder, planned)
        if len(groups) != planned["problems"]:
            raise UserError(
                f"{folder} has {len(groups)} of {planned['problems']} problems of {planned['title']}; "
                "run the evaluation again to finish it."
            )
        sets[planned["title"]] = _result_of(groups, planned["title"], has_a_reward="reward" in plan)
    results = Results(model=plan["model"], sets=sets, averages=scores.averages(sets))
    storage.write_json(folder / RESULTS, results)
    return results


def _grade_again(group: SavedGroup) -> None:
    marks = reasoning.Marks(*group["reasoning_marks"]) if "reasoning_marks" in group else None
    for response in group["responses"]:
        reply = reasoning.with_think_tags(group.get("opened", "") + response["text"], marks)
        verdict = grade(reply, group["answer"])
        response["correct"] = bool(verdict)
        response["capped"] = verdict is None


def regrade(folder: Path) -> Results:
    if not (folder / PLAN).is_file():
        raise UserError(f"{folder} holds no evaluation to regrade; set output_dir to one.")
    plan = read_plan(folder)
    if plan.get("reward"):
        raise UserError(f"{folder} was scored by {plan['reward']}, and regrade uses only the built-in grader.")

    with storage.locked(folder):
        for planned in plan["data"]:
            groups = read_groups(folder, planned)
            for group in tqdm(groups, planned["title"]):
                _grade_again(group)
            storage.write_rows(responses_file(folder, planned), groups)
        return finish(folder)
