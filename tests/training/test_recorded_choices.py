"""A run and an evaluation keep the prompts and the stop tokens with which they started, whichever release that was."""

import datetime
import json
import os

import pytest
import yaml
from support.forked import tepo
from support.models import save_tiny_model
from support.runs import assert_same_run
from transformers import AutoTokenizer

from tepo_trainer import recipes, storage
from tepo_trainer.training.step.stream import fingerprint

NEWER_KEYS = ("end_of_turn", "whole_prompts", "template_date", "lora_fused_experts")
AS_BEFORE = ["end_of_turn=false", "whole_prompts=false", "template_date=2001-02-03"]


@pytest.fixture
def chat(tmp_path):
    """These keys give a template that shows the day and ends a turn with a frequent token, and a system column."""
    tokenizer = AutoTokenizer.from_pretrained(model := save_tiny_model(tmp_path / "model"))
    tokenizer.chat_template = "{{ strftime_now('%F') }}{% for m in messages %}{{ m.content }}~{% endfor %}"
    tokenizer.add_tokens(["~"], special_tokens=True)
    tokenizer.save_pretrained(model)
    (tmp_path / "data.csv").write_text("system,problem,answer\n" + "".join(f"Hush,{n}=,{n}\n" for n in range(20)))
    return [f"model={model}", f"data={tmp_path / 'data.csv'}", "chat_template=true"]


def as_an_older_release_wrote_it(path, load, dump):
    path.write_text(dump({key: value for key, value in load(path.read_text()).items() if key not in NEWER_KEYS}))
    noon = datetime.datetime(2001, 2, 3, 12).timestamp()
    os.utime(path, (noon, noon))


def test_a_new_run_records_its_day_and_reads_the_whole_prompt(small_run, chat, tmp_path):
    output = tepo(*small_run, *chat, "steps=1", f"output_dir={tmp_path / 'run'}")
    day = recipes.read(tmp_path / "run/recipe.yaml")["template_date"]
    assert datetime.date.today() - datetime.date.fromisoformat(day) <= datetime.timedelta(1)
    assert f"| {day}Hush~" in output


def test_an_older_run_goes_on_as_it_began(small_run, chat, tmp_path):
    tepo(*small_run, *chat, *AS_BEFORE, f"output_dir={tmp_path / 'whole'}")
    tepo(*small_run, *chat, *AS_BEFORE, "steps=2", f"output_dir={(run := tmp_path / 'cut')}")
    as_an_older_release_wrote_it(run / "recipe.yaml", yaml.safe_load, yaml.safe_dump)

    output = tepo("train", f"output_dir={run}", "resume=true", "steps=4")
    assert "| 2001-02-03" in output and "Hush" not in output
    assert_same_run(run, tmp_path / "whole")
    recorded = recipes.read(run / "recipe.yaml")
    assert [recorded[key] for key in NEWER_KEYS] == [False, False, "2001-02-03", False]


def test_an_older_evaluation_goes_on_as_it_began(chat, tmp_path):
    command = [
        "eval",
        chat[0].removeprefix("model="),
        *chat[1:],
        "max_response_tokens=9",
        f"output_dir={tmp_path / 'e'}",
    ]
    tepo(*command, *AS_BEFORE)
    as_an_older_release_wrote_it(tmp_path / "e/evaluation.json", json.loads, json.dumps)
    (file,) = (tmp_path / "e/responses").iterdir()
    storage.write_rows(file, (rows := storage.read_rows(file))[:5])

    assert "Resuming" in tepo(*command)
    assert storage.read_rows(file) == rows
    assert "another end_of_turn" in tepo(*command, "end_of_turn=true", status=1)


def test_a_run_resumes_although_its_golds_are_now_read_better(small_run, tmp_path):
    cells = ["<answer>3</answer>", '["42"]', "So \\boxed{42}.\n#### Check\nYes.", "So \\boxed{5}.", "7\n#### 7"]
    as_read_earlier = ["<answer>3</answer>", '["42"]', "Check\nYes.", "5", "7"]
    storage.write_rows(tmp_path / "a.jsonl", [{"problem": f"{n}=", "solution": cell} for n, cell in enumerate(cells)])
    tepo(*small_run, f"data={tmp_path / 'a.jsonl'}", "steps=1", f"output_dir={tmp_path / 'run'}")

    file = tmp_path / "run/checkpoints/step-1/state.json"
    earlier = fingerprint((f"{n}=", answer) for n, answer in enumerate(as_read_earlier))
    storage.write_json(file, storage.read_json(file) | {"problems": earlier})
    assert "Resuming after step 1" in tepo("train", f"output_dir={tmp_path / 'run'}", "resume=true", "steps=2")
