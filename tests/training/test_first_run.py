"""What a new user sees."""

import random
import re
import shutil

import pytest
from support.forked import tepo
from support.models import save_tiny_model
from transformers import AutoTokenizer

from tepo_trainer import Problem, ranks, storage
from tepo_trainer.codec import Codec
from tepo_trainer.recipes import Recipe
from tepo_trainer.responses import Group, Response
from tepo_trainer.training.step import diagnosis
from tepo_trainer.training.step.rollout import Rollout
from tepo_trainer.training.step.stream import ProblemStream


@pytest.fixture(scope="module")
def chatty(tmp_path_factory):
    tokenizer = AutoTokenizer.from_pretrained(folder := save_tiny_model(tmp_path_factory.mktemp("chatty")))
    tokenizer.chat_template = "<|endoftext|>{% for m in messages %}{{ m.role }}: {{ m.content }}\x1b[2J{% endfor %}"
    tokenizer.save_pretrained(folder)
    return folder


@pytest.mark.parametrize(
    ("chosen", "shown"),
    [
        ([], "gets it:\n  | 0=\nA response"),
        (["chat"], "  | Answer: 21\\x1b[2Juser: 0=\n  | \n  | End"),
        (["chat", "base"], "  | Problem: 0="),
    ],
)
def test_a_prompt_is_shown_as_the_model_gets_it_and_an_unchosen_template_is_pointed_out(
    small_run, chatty, tmp_path, chosen, shown
):
    output = tepo("train", *chosen, *small_run[1:], f"model={chatty}", "holdout=0", "steps=1", f"output_dir={tmp_path}")
    assert shown in output and "\x1b[2J" not in output
    assert ("has a chat template" in output) == (not chosen)


def test_a_runs_prompt_format_lasts_through_a_resume_and_into_its_evaluation(small_run, chatty, tmp_path):
    run, prefix = tmp_path / "run", "chat_prefix=[{role: system, content: 007}]"
    tepo(*small_run, f"model={chatty}", "chat_template=true", prefix, "stop_text=e", "steps=1", f"output_dir={run}")
    assert "system: 007" in tepo("train", f"output_dir={run}", "steps=2", "resume=true")

    keys = [small_run[2], "limit=1", "max_response_tokens=2", "sampler=transformers"]
    assert f"add {run / 'recipe.yaml'}" in tepo("eval", run / "model", *keys, f"output_dir={tmp_path / 'bare'}")
    shutil.copytree(chatty, run / "other")  # it lies beside a recipe, and was not trained on it
    assert "another prompt format" not in tepo("eval", run / "other", *keys, f"output_dir={tmp_path / 'other'}")
    assert "Warning" not in tepo("eval", run / "model", run / "recipe.yaml", *keys, f"output_dir={tmp_path / 'own'}")
    plan = storage.read_json(tmp_path / "own/evaluation.json")
    assert (plan["chat_prefix"], plan["stop_text"]) == ([{"role": "system", "content": "007"}], "e")
    assert plan["model"] == str(run / "model")
    assert "write data=a.csv" in tepo("eval", run / "model", "a.csv", status=1)


@pytest.mark.parametrize(
    ("text", "truncated", "message"),
    [
        (" ", False, "are empty.*prompt_template"),
        ("It is 7.", False, "no marked answer.*prompt_template"),
        ("It is", True, "cut off at 512 tokens.*max_response_tokens"),
        ("Answer: 7\nAnd", True, "wrong answers.*too hard"),
    ],
)
@pytest.mark.parametrize("template", [False, True])
def test_a_run_with_no_reward_names_the_commonest_cause(chatty, text, truncated, message, template):
    recipe = Recipe(model=chatty, data="unused", chat_template=template)
    responses = [
        Response([1], [0.0], *case, 0.0, cut, False) for *case, cut in [(text, truncated)] * 3 + [("Hm", False)]
    ]
    found = diagnosis.shortage(Rollout([], [Group(Problem("", ""), [1], responses)]), recipe, Codec(recipe), 1.0)
    assert re.search(f"% of the responses .*{message}", found) and ("chat_template=true" in found) != template
    assert ("too hard" in found) == ("too hard" in message)


def test_an_epoch_is_shuffled_once_and_keeps_its_order(monkeypatch):
    items, shuffles, sample = [Problem(str(n), "") for n in range(10)], [], random.Random.sample
    expected = [p for epoch in range(3) for p in random.Random(ranks.derive_seed(7, "order", epoch)).sample(items, 10)]
    monkeypatch.setattr(random.Random, "sample", lambda *arguments: shuffles.append(1) or sample(*arguments))
    stream = ProblemStream(items, 7)
    assert [p for count in (3, 3, 3, 14, 1, 6) for p in stream.take(count)] == expected and len(shuffles) == 3
