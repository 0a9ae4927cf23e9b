"""`python -m tepo_kernels --model --data`. The tokenizer has one token for each byte, which makes counts plain."""

import json
import re

import pytest
from support.models import save_tiny_model
from transformers import AutoTokenizer

from tepo_kernels.__main__ import main
from tepo_kernels._check.rollouts import Fields, read_rollouts

# With its end token, each of these rows has 9, 11, 6 and 6 tokens. The second group is unanimous.
TEXTS = [
    {"prompt": "1+1=é", "completion": "2.", "reward": 1},
    {"prompt": "1+1=é", "completion": "22 .", "reward": 0},
    {"prompt": "3*3=", "completion": "9", "reward": 1},
    {"prompt": "3*3=", "completion": "8", "reward": True},
]
CALL = {"id": "a", "type": "function", "function": {"name": "look", "arguments": '{"at": 1}'}}


def episode(task, answer, score):
    messages = [
        {"role": "user", "content": [{"type": "text", "text": f"Task {task}"}]},
        {"role": "assistant", "content": None, "tool_calls": [CALL]},
        {"role": "tool", "content": "seen"},
        {"role": "assistant", "content": answer},
    ]
    return {"traj": messages, "task": task, "score": score}


EPISODES = [episode(1, "yes", 1.0), episode(1, "no", 0.0), episode(2, "yes", 1.0), episode(2, "yes", 1.0)]
NAMES = ["--messages-field=traj", "--group-field=task", "--reward-field=score"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("model"))


def as_lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


@pytest.fixture
def report(model, tmp_path, capsys):
    def run(text, *options, model=model):
        (tmp_path / "rollouts.jsonl").write_text(text, encoding="utf-8")
        assert main(["--model", model, "--data", str(tmp_path / "rollouts.jsonl"), "--repeats=1", *options]) == 0
        return capsys.readouterr().out

    return run


def tokens_run(output):
    return [int(count.replace(",", "")) for count in re.findall(r"\| (?:Padded|Without|And).*? \| ([\d,]+)", output)]


def test_it_counts_each_saving_and_times_a_group(report):
    output = report(as_lines(TEXTS))
    assert tokens_run(output) == [2 * 11 + 2 * 6, 9 + 11 + 6 + 6, (7 + 1 + 3) + (4 + 1 + 1), 7 + 1 + 3]
    assert "4 rollouts in 2 groups" in output and "1 groups are unanimous" in output
    assert "| pack=True | 11 |" in output and "| pack=False | 22 |" in output and "gradient:  ok" in output


@pytest.mark.parametrize(
    ("options", "tokens"),
    [([], ["63", "49"]), (["--microbatch-rows=4"], ["62", "0"]), (["--microbatch-tokens=5"], ["65", "49"])],
)
def test_it_predicts_the_tokens_at_the_users_size_of_micro_batch(report, options, tokens):
    """Each row has 50 tokens of prompt and 3 that run of its response. The prompt's last runs in each part."""
    group = [{"prompt": "x" * 50, "completion": 3 * letter, "reward": letter == "a"} for letter in "abcd"]
    output = report(as_lines(group), *options)
    assert re.findall(r"Zero advantages are skipped \| (\d+) \| (\d+)", output) == [tuple(tokens)]


def test_without_rewards_no_row_counts_as_skipped(report):
    output = report(as_lines({"prompt": row["prompt"], "completion": row["completion"]} for row in TEXTS))
    assert tokens_run(output)[2:] == [17, 17] and "--reward-field" in output


def test_episodes_are_counted_with_a_row_for_each_and_with_a_row_for_each_turn(report):
    output = report(json.dumps(EPISODES, indent=1), *NAMES, "--sample-tokens=100")
    first_turn = len('user:\nTask 1\nassistant:\n[{"name": "look", "arguments": {"at": 1}}]\n')
    before_the_answer = first_turn + len("tool:\nseen\nassistant:\n")
    by_episode, by_turn = tokens_run(output)[:4], tokens_run(output)[4:]
    assert by_episode[1:] == [4 * before_the_answer + 15, 2 * before_the_answer + 8, before_the_answer + 5]
    assert by_turn[1:] == [by_episode[1] + 4 * first_turn, *by_episode[2:]]
    assert "no chat template" in output and "1 in 2 of their tokens" in output


def with_a_template(folder, template):
    tokenizer = AutoTokenizer.from_pretrained(save_tiny_model(folder))
    tokenizer.chat_template = template
    tokenizer.save_pretrained(folder)
    return str(folder)


def test_the_models_own_template_is_used_and_gets_parsed_arguments(report, tmp_path):
    template = "{% for m in messages %}{{ m.content }}{% for c in m.tool_calls %}{{ c.function.arguments.at }}"
    model = with_a_template(tmp_path / "chat", template + "{% endfor %};{% endfor %}")
    assert tokens_run(report(as_lines(EPISODES[:1]), *NAMES, model=model))[1] == len("Task 1;1;seen;yes;")


def test_a_template_that_refuses_a_chat_is_quoted_with_the_line(report, tmp_path):
    model = with_a_template(tmp_path / "chat", "{{ raise_exception('Roles must alternate') }}")
    with pytest.raises(SystemExit, match=r"line 1 .*refuses message 2: Roles must alternate"):
        report(as_lines(EPISODES), *NAMES, model=model)


@pytest.mark.parametrize(
    "saved",
    [
        as_lines(TEXTS).encode("utf-8-sig"),
        as_lines(TEXTS).encode("utf-16"),
        as_lines(TEXTS).replace("\n", "\r\n\r\n").encode("cp1252"),
        as_lines(TEXTS).replace("\n", "\r").rstrip().encode(),
        as_lines(TEXTS[:2]).encode("utf-8-sig") + as_lines(TEXTS[2:]).encode("utf-8-sig"),
        as_lines(row | {"reward": f" {int(row['reward'])}", "messages": None} for row in TEXTS).encode(),
        json.dumps(TEXTS).encode(),
        "".join(json.dumps(row, indent=2) for row in TEXTS).encode(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, saved):
    (tmp_path / "file").write_bytes(saved)
    found = [(*rollout.content, rollout.reward) for rollout in read_rollouts(tmp_path / "file", Fields())]
    assert found == [tuple(row.values()) for row in TEXTS]


def test_a_prompt_of_messages_is_not_trained_and_makes_the_group(tmp_path):
    prompt = EPISODES[0]["traj"]
    (tmp_path / "file").write_text(as_lines({"prompt": prompt, "completion": text} for text in "ab"))
    first, second = read_rollouts(tmp_path / "file", Fields())
    assert first.content.trained_turns == [4] and first.group == second.group


GOOD = as_lines(TEXTS[:2])
IMAGE = {"messages": [{"role": "user", "content": [{"type": "image_url"}]}]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + '{"prompt": "a", "completion": "cut sho\n' + GOOD, "line 3: this is not valid JSON"),
        (GOOD + '{"prompt": "a",\n' + GOOD, "line 3: this is not valid JSON"),
        ('[\n{"prompt": "a", "completion": "b"},\n{"prompt" "a"}\n]', "line 3: this is not valid JSON"),
        ("prompt,completion\na,b\n", "line 1: this is not valid JSON"),
        (GOOD + '\n{"question": "a", "answer": "b"}', "line 4 .*'question', 'answer'.*--prompt-field"),
        (json.dumps([TEXTS[0], 7], indent=1), r"line 7 \(rollout 2\): a rollout must be an object"),
        (GOOD + as_lines([TEXTS[0] | {"reward": "good"}]), "line 3 .*'reward' must be a finite number"),
        (GOOD + as_lines([TEXTS[0] | {"reward": float("nan")}]), "line 3 .*'reward' must be a finite number"),
        (as_lines([TEXTS[0] | {"prompt": ""}]), "line 1 .*'prompt' is empty"),
        (as_lines([TEXTS[0] | {"completion": 2}]), "line 1 .*'completion' must be"),
        (as_lines([{"messages": [{"content": "a"}]}]), "line 1 .*message 1 of 'messages'.*'role'"),
        (as_lines([{"messages": [{"role": "user", "content": "a"}]}]), "line 1 .*nothing to train"),
        (as_lines([IMAGE]), "line 1 .*'image_url'"),
        ("[" * 100_000, "nested too deeply"),
        ("\n", "holds no rollouts"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_gets_its_line_and_the_cause_before_any_model_is_loaded(report, text, message):
    with pytest.raises(SystemExit, match=f"rollouts.jsonl.*{message}"):
        report(text, model="no such model")


def test_a_field_that_was_named_must_be_there(report):
    with pytest.raises(SystemExit, match=r"line 1 .*--group-field is 'uid'.*'prompt', 'completion', 'reward'"):
        report(GOOD, "--group-field=uid")


def test_a_missing_file_and_a_missing_model_are_named(model, capsys):
    with pytest.raises(SystemExit, match=r"nowhere\.json cannot be read"):
        main(["--model", model, "--data", "nowhere.json"])
    with pytest.raises(SystemExit):
        main(["--data", "nowhere.json"])
    assert "--data needs --model" in capsys.readouterr().err


@pytest.mark.parametrize("as_text", [json.dumps, repr])
def test_fields_that_a_table_stored_as_text_read_like_clean_ones(tmp_path, as_text):
    question = [{"role": "user", "content": "Hi"}]
    reply = [{"role": "assistant", "content": "Hello"}]
    tools = [{"type": "function", "function": {"name": "add"}}]
    rows = [
        {"messages": question + reply, "tools": tools, "group": 1},
        {"messages": as_text(question + reply), "tools": as_text(tools), "group": 1.0},
        {"prompt": as_text(question), "completion": as_text(reply), "tools": [as_text(tools[0])], "group": "1.0"},
    ]
    (tmp_path / "a.jsonl").write_text(as_lines(rows))
    clean, *others = [(rollout.content, rollout.group) for rollout in read_rollouts(tmp_path / "a.jsonl", Fields())]
    assert others == [clean, clean]
    assert clean[0].tools == tools
