"""An evaluation's folder: its plan, every response, and the results."""

from pathlib import Path
from typing import Any

from tqdm import tqdm

from .. import migrations, rewards, settings, storage
from ..errors import UserError
from ..grading import grade, reasoning
from . import scores
from .options import Options

PLAN, RESULTS = "evaluation.json", "results.json"


def responses_file(folder: Path, entry: dict[str, Any]) -> Path:
    return folder / "responses" / entry["file"]


def _saved_plan(folder: Path) -> dict[str, Any]:
    return migrations.settings(storage.read_json(folder / PLAN), folder / PLAN)


def as_started(folder: Path, options: Options) -> Options:
    """Returns the options with the choices of the evaluation in this folder, wherever the user has made none."""
    if not (folder / PLAN).is_file():
        return options
    saved = _saved_plan(folder)
    unset = set(settings.RECORDED_CHOICES) - options.model_fields_set
    return options.model_copy(update={key: saved[key] for key in unset})


def difference(folder: Path, plan: dict[str, Any]) -> str | None:
    """Names a key in which the evaluation in this folder differs from the plan."""
    saved = _saved_plan(folder)
    return next((key for key in [*plan, "reward"] if saved.get(key) != plan.get(key)), None)


def start(folder: Path, plan: dict[str, Any]) -> list[int]:
    """Begins the plan, or takes it up again. Gives how many problems of each set are done."""
    if (folder / PLAN).exists():
        if changed := difference(folder, plan):
            raise UserError(f"{folder} holds an evaluation with another {changed}; choose another output_dir.")
    elif any(path != storage.partial(folder / PLAN) for path in folder.iterdir()):
        raise UserError(f"{folder} is not empty; choose another output_dir.")
    storage.write_json(folder / PLAN, plan)
    (folder / "responses").mkdir(exist_ok=True)
    done = []
    for path in (responses_file(folder, entry) for entry in plan["data"]):
        storage.write_rows(path, rows := storage.read_rows(path))  # drops a line that was cut short
        done.append(len(rows))
    return done


def finish(folder: Path) -> scores.Results:
    plan, sets = storage.read_json(folder / PLAN), {}
    for entry in plan["data"]:
        rows = storage.read_rows(responses_file(folder, entry))
        if len(rows) != entry["problems"]:
            raise UserError(
                f"{folder} has {len(rows)} of {entry['problems']} problems of {entry['title']}; "
                "run the evaluation again to finish it."
            )
        responses = [response for row in rows for response in row["responses"]]
        counts = {flag: sum(response[flag] for response in responses) for flag in ("truncated", "capped")}
        by_problem = [[r["reward" if "reward" in plan else "correct"] for r in row["responses"]] for row in rows]
        if "reward" in plan:
            fields = rewards.means_by_name(response["fields"] for response in responses)
            sets[entry["title"]] = scores.mean_reward(by_problem, entry["title"]) | {"fields": fields} | counts
        else:
            sets[entry["title"]] = scores.score(by_problem) | counts
    results = {"model": plan["model"], **scores.summarise(sets)}
    storage.write_json(folder / RESULTS, results)
    return results


def regrade(folder: Path) -> scores.Results:
    if not (folder / PLAN).is_file():
        raise UserError(f"{folder} holds no evaluation to regrade; set output_dir to one.")
    if reward := storage.read_json(folder / PLAN).get("reward"):
        raise UserError(f"{folder} was scored by {reward}, and regrade uses only the built-in grader.")
    with storage.locked(folder):
        for entry in storage.read_json(folder / PLAN)["data"]:
            rows = storage.read_rows(responses_file(folder, entry))
            for row in tqdm(rows, entry["title"]):
                marks = reasoning.Marks(*row["reasoning_marks"]) if "reasoning_marks" in row else None
                for response in row["responses"]:
                    text = reasoning.with_think_tags(row.get("opened", "") + response["text"], marks)
                    verdict = grade(text, row["answer"])
                    response.update(correct=bool(verdict), capped=verdict is None)
            storage.write_rows(responses_file(folder, entry), rows)
        return finish(folder)
