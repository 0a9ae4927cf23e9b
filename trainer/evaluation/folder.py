"""An evaluation's folder: its plan, every response, and the results."""

from pathlib import Path
from typing import Any

from tqdm import tqdm

from .. import storage
from ..errors import UserError
from ..grading import grade
from . import scores

PLAN, RESULTS = "evaluation.json", "results.json"


def responses_file(folder: Path, entry: dict[str, Any]) -> Path:
    return folder / "responses" / entry["file"]


def start(folder: Path, plan: dict[str, Any]) -> list[int]:
    """Begins the plan, or takes it up again. Gives how many problems of each set are done."""
    if (folder / PLAN).exists():
        saved = storage.read_json(folder / PLAN)
        if changed := [key for key in plan if saved.get(key) != plan[key]]:
            raise UserError(f"{folder} holds an evaluation with another {changed[0]}; choose another output_dir.")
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
        sets[entry["title"]] = scores.score([[r["correct"] for r in row["responses"]] for row in rows]) | counts
    results = {"model": plan["model"], **scores.summarise(sets)}
    storage.write_json(folder / RESULTS, results)
    return results


def regrade(folder: Path) -> scores.Results:
    if not (folder / PLAN).is_file():
        raise UserError(f"{folder} holds no evaluation to regrade; set output_dir to one.")
    with storage.locked(folder):
        for entry in storage.read_json(folder / PLAN)["data"]:
            rows = storage.read_rows(responses_file(folder, entry))
            for row in tqdm(rows, entry["title"]):
                for response in row["responses"]:
                    verdict = grade(row.get("opened", "") + response["text"], row["answer"])
                    response.update(correct=bool(verdict), capped=verdict is None)
            storage.write_rows(responses_file(folder, entry), rows)
        return finish(folder)
