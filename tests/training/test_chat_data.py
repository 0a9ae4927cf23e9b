"""Chat messages, tools and the other columns of a prompt are read as data sets really store them."""

import json

import datasets
import pandas as pd
import pytest

from tepo_trainer import load_problems
from tepo_trainer.data import audit

SYSTEM = {"role": "system", "content": 'Don\'t guess.\nBe "brief".'}
ASKED = {"role": "user", "content": "What is {6} times 7?"}
TOOL = {"name": "multiply", "parameters": {"type": "object", "properties": {"left": {"minimum": 0}}}}


def called(arguments):
    call = {"id": "1", "type": "function", "function": {"name": "multiply", "arguments": arguments}}
    return [ASKED, {"role": "assistant", "content": None, "tool_calls": [call]}, {"role": "tool", "content": "42"}]


def as_jsonl(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def as_parquet(path, rows):
    pd.DataFrame(rows).to_parquet(path)


def as_csv(path, rows):
    pd.DataFrame(rows).to_csv(path)


def as_csv_from_parquet(path, rows):
    as_parquet(path, rows)
    pd.read_parquet(path).to_csv(path)


def as_json_in_cells(path, rows):
    as_csv(path, [{name: v if isinstance(v, str) else json.dumps(v) for name, v in row.items()} for row in rows])


@pytest.fixture(params=[as_jsonl, as_parquet, as_csv, as_csv_from_parquet, as_json_in_cells])
def load(request, tmp_path):
    def save_and_load(*rows, **options):
        request.param(tmp_path / "problems", rows)
        return load_problems(tmp_path / "problems", **options)

    return save_and_load


def test_messages_in_the_layout_of_verl(load):
    (problem,) = load({"prompt": [SYSTEM, ASKED], "reward_model": {"ground_truth": "042", "style": "rule"}})
    assert (problem.messages, problem.answer) == ([SYSTEM, ASKED], "042")


@pytest.mark.parametrize("arguments", [{"left": 6}, '{"left": 6}'])
@pytest.mark.parametrize("tools", [[TOOL], [{"type": "function", "function": TOOL}], json.dumps([TOOL])])
def test_tools_and_their_calls(load, arguments, tools):
    (problem,) = load({"messages": called(arguments), "tools": tools, "answer": "42"})
    expected = called({"left": 6})
    expected[1]["content"] = ""
    assert problem.messages == expected
    assert problem.tools == [{"type": "function", "function": TOOL}]


def test_problems_that_differ_only_in_a_call_are_no_repeats(load):
    problems = load(*({"messages": called({"left": left}), "answer": "42"} for left in (6, 7)))
    assert audit.distinct(problems) == (problems, [])


def test_content_in_text_parts(load):
    parts = [{"type": "text", "text": "What is {6} "}, {"type": "input_text", "text": "times 7?"}]
    assert load({"prompt": [{"role": "user", "content": parts}], "answer": "42"})[0].messages == [ASKED]


def test_a_part_that_is_no_text_is_named(load):
    with pytest.raises(ValueError, match="'audio'"):
        load({"prompt": [{"role": "user", "content": [{"type": "audio", "url": "a.wav"}]}], "answer": "42"})


@pytest.mark.parametrize("column", ["system", "System Prompt"])
@pytest.mark.parametrize("prompt", [ASKED["content"], [ASKED]])
def test_a_system_column_becomes_the_first_message(load, column, prompt):
    row = {column: SYSTEM["content"], "prompt": prompt, "answer": "42"}
    assert load(row)[0].messages == [SYSTEM, ASKED]
    assert "guess" not in load(row, whole_prompts=False)[0].prompt


@pytest.mark.parametrize("columns", [{"choices": ["41", "42"]}, {"A": "41", "B": "42"}, {"context": "Six is 6."}])
def test_columns_that_the_model_will_not_see_are_named(load, columns):
    with pytest.warns(UserWarning) as caught:
        load(*[{"question": ASKED["content"], "answer": "B", **columns}] * 2)
    assert [str(warning.message).split("'")[1] for warning in caught] == list(columns)


def test_choices_that_the_prompt_shows_need_no_warning(load, recwarn):
    load({"question": "Which? A. 41 B. 42", "choices": ["41", "42"], "answer": "B"})
    assert not recwarn.list


@pytest.mark.parametrize("prefill", ["<think>", "Let me solve it.\n<think>\n", "Step 1: ", "\\boxed{", "[THINK]Hm"])
def test_the_start_of_a_reply_is_kept_as_it_is(load, prefill):
    assert load({"prompt": [ASKED, {"role": "assistant", "content": prefill}], "answer": "1"})[0].prefill == prefill


def test_a_whole_sentence_is_continued_with_a_warning(load):
    with pytest.warns(UserWarning, match="continues"):
        load({"prompt": [ASKED, {"role": "assistant", "content": "Let's think step by step."}], "answer": "42"})


@pytest.mark.parametrize("reply", ["42", "It is 42.", "It is 41.", "<think>Hm</think>\\boxed{42}", "Answer: many"])
def test_a_whole_reply_is_refused(load, reply):
    with pytest.raises(ValueError, match="give the answer away"):
        load({"prompt": [ASKED, {"role": "assistant", "content": reply}], "answer": "42"})


@pytest.mark.parametrize("prompt", ['[{"x": 1}]', '{"role": "admin"} is JSON. Is it valid?', "[1, 2] or [3]?"])
def test_other_text_with_brackets_stays_text(load, prompt):
    assert load({"prompt": prompt, "answer": "42"})[0].prompt == prompt


def test_messages_that_were_cut_off_are_refused(load):
    with pytest.raises(ValueError, match="cut off"):
        load({"prompt": json.dumps([SYSTEM, ASKED])[:-9], "answer": "42"})


def test_a_cell_is_never_executed(load, tmp_path):
    cell = f"[{{'role': 'user', 'content': open({str(tmp_path / 'mark')!r}, 'w')}}]"
    with pytest.raises(ValueError, match="not a whole one"):
        load({"prompt": cell, "answer": "42"})
    assert not (tmp_path / "mark").exists()


def test_a_hint_names_what_a_folder_has(tmp_path):
    part = datasets.Dataset.from_list([{"prompt": "x", "answer": "1"}])
    datasets.DatasetDict({"test": part, "validation": part}).save_to_disk(tmp_path / "saved")
    with pytest.raises(ValueError, match=r"as in \S+/saved/test\.$"):
        load_problems(tmp_path / "saved")

    as_jsonl(tmp_path / "dev.jsonl", part)
    with pytest.raises(ValueError, match=r"It has dev\.jsonl, saved/\.$"):
        load_problems(tmp_path)
