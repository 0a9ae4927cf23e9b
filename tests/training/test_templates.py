"""Prompts, the end of a turn and the marks of reasoning come from the chat templates that TRL ships."""

import datetime
import importlib.util
import re
from pathlib import Path

import pytest
from support.models import save_tiny_model
from transformers import AutoTokenizer

from tepo_trainer import Problem
from tepo_trainer.codec import Codec
from tepo_trainer.errors import UserError
from tepo_trainer.responses import Responder
from tepo_trainer.rewards import Rewards
from tepo_trainer.samplers import Sample
from tepo_trainer.settings import Settings

TEMPLATES = Path(importlib.util.find_spec("trl").origin).with_name("chat_templates")
ASKED = {"role": "user", "content": "Six times seven?"}
PARAMETERS = {"type": "object", "properties": {"left": {"type": "integer", "description": "A factor."}}}
TOOLS = [{"type": "function", "function": {"name": "multiply", "description": "Multiplies.", "parameters": PARAMETERS}}]
CALL = {"id": "abcdefghi", "type": "function", "function": {"name": "multiply", "arguments": {"left": 6789}}}
WITH_A_CALL = [
    ASKED,
    {"role": "assistant", "content": "", "tool_calls": [CALL]},
    {"role": "tool", "content": "47523", "tool_call_id": "abcdefghi", "name": "multiply"},
]


@pytest.fixture
def codec_of(tmp_path):
    """The model is a base model, whose only end token is that of a document."""

    def make(name, with_tokens=True, **keys):
        template = (TEMPLATES / f"{name}.jinja").read_text() if name.isidentifier() else name
        tokenizer = AutoTokenizer.from_pretrained(save_tiny_model(tmp_path))
        marks = re.findall(r"<\|?/?[A-Za-z_]+\|?>|<\uff5c[^<>]+\uff5c>|\[/?[A-Z_]+\]", template)
        tokenizer.add_tokens(sorted(set(marks)) * with_tokens, special_tokens=True)
        tokenizer.add_special_tokens({"bos_token": "<bos>"})
        tokenizer.chat_template = template
        tokenizer.save_pretrained(tmp_path)
        return Codec(Settings(model=str(tmp_path), chat_template=True, max_prompt_tokens=9999, **keys))

    return make


def prompt_of(codec, messages, tools=None):
    return codec.tokenizer.decode(codec.encode([Problem("", "42", messages, tools=tools)])[0])


def response_to(codec, script, messages=(ASKED,)):
    """Returns the response of a model that would write the script, if nothing stopped it. The gold answer is 42."""
    problems, tokens = [Problem("", "42", list(messages))], codec.tokenizer.encode(script, add_special_tokens=False)
    tokens = next((tokens[:n] for n in range(1, len(tokens)) if codec.ended(tokens[:n])), tokens)
    [group] = Responder(None, codec, Rewards())._scored(problems, codec.encode(problems), [[Sample(tokens, [])]])
    return group.responses[0]


@pytest.mark.parametrize(
    ("name", "end"),
    [
        ("qwen2_5_base", "<|im_end|>"),
        ("llama3_1_v2", "<|eot_id|>"),
        ("gemma3", "<end_of_turn>"),
        ("gemma4", "<turn|>"),
        ("glm4moe", "<|user|>"),
        ("olmo3_instruct", "<|im_end|>"),
        ("phi3", "<|end|>"),
        ("laguna", "</assistant>"),
        ("{% for m in messages %}{{ m.role | title }}: {{ m.content }}\n{% endfor %}Assistant:", "\nUser:"),
    ],
)
@pytest.mark.parametrize("with_tokens", [True, False])
def test_a_response_ends_with_its_turn(codec_of, name, end, with_tokens):
    response = response_to(codec_of(name, with_tokens), f"Answer: 42{end} Answer: 43, and on")
    assert (response.text, response.score, response.truncated) == ("Answer: 42", 1, False)


def test_the_end_of_a_turn_can_be_ignored(codec_of):
    assert response_to(codec_of("qwen2_5_base", end_of_turn=False), "Answer: 42<|im_end|>Answer: 43").truncated


@pytest.mark.parametrize(
    ("name", "opening", "closing", "end"),
    [
        ("qwen3", "<think>", "</think>", "<|im_end|>"),
        ("qwen3_5_think", "", "</think>", "<|im_end|>"),
        ("gemma4_v5", "<|channel>thought\n", "<channel|>", "<turn|>"),
        ("mistral_large_4", "[THINK]", "[/THINK]", "<|endoftext|>"),
        (
            "gptoss",
            "<|channel|>analysis<|message|>",
            "<|end|><|start|>assistant<|channel|>final<|message|>",
            "<|return|>",
        ),
        ("muse_glimmer", " to=self<|message|>", "<|eom|><|start|>assistant to=user<|message|>", "<|eot|>"),
        (
            "inkling",
            "<|content_thinking|>",
            "<|end_message|><|message_model|><|content_text|>",
            "<|end_message|><|content_model_end_sampling|>",
        ),
    ],
)
def test_only_what_follows_the_reasoning_is_graded(codec_of, name, opening, closing, end):
    codec = codec_of(name)
    right = response_to(codec, f"{opening}Answer: 41{closing}Answer: 42{end}Answer: 43")
    assert (right.score, right.truncated) == (1, False)
    for script in (f"{opening}Answer: 42{closing}I give up.{end}", f"{opening}Answer: 42"):
        wrong = response_to(codec, script)
        assert (wrong.score, wrong.marked) == (0, False)


@pytest.mark.parametrize(
    "name", ["qwen2_5", "qwen3", "qwen3_coder", "llama3_1", "gptoss", "glm4moe", "mistral_medium_3_5"]
)
def test_tools_and_their_calls_are_rendered_by_the_template(codec_of, name):
    codec = codec_of(name, prompt_template="{prompt} Be brief.")
    prompt = prompt_of(codec, WITH_A_CALL, TOOLS)
    assert all(words in prompt for words in ("Multiplies.", "6789", "47523", "seven? Be brief."))
    assert prompt.count("Be brief.") == 1


@pytest.mark.parametrize(("messages", "tools"), [([ASKED], TOOLS), (WITH_A_CALL, None)])
def test_a_template_that_drops_tools_is_refused(codec_of, messages, tools):
    with pytest.raises(UserError, match="leaves out"):
        prompt_of(codec_of("smollm2"), messages, tools)


def test_tools_need_a_template(tiny):
    with pytest.raises(UserError, match="chat_template=true"):
        Codec(Settings(model=tiny)).encode([Problem("x", "1", tools=TOOLS)])


@pytest.mark.parametrize(
    ("name", "prefill", "end"),
    [
        ("qwen2_5", "<think>", "assistant\n<think>"),
        ("qwen3", "<think>\nFirst, ", "assistant\n<think>\nFirst, "),
        ("qwen3_5_think", "<think>\nFirst", "assistant\n<think>\nFirst"),
        ("qwen3_5_nothink", "<think>", "assistant\n<think>"),
        ("llama3_1", "Let me see:\n", "assistant<|end_header_id|>\n\nLet me see:\n"),
        ("gptoss", "It is", "<|end|><|start|>assistant<|channel|>final<|message|>It is"),
    ],
)
def test_a_prefill_is_continued(codec_of, name, prefill, end):
    assert prompt_of(codec_of(name), [ASKED, {"role": "assistant", "content": prefill}]).endswith(end)


@pytest.mark.parametrize(
    ("prefill", "script", "score"),
    [("It is \\boxed{", "42}", 1), ("<think>So", " \\boxed{42}", 0), ("<think>So", "</think>\\boxed{42}", 1)],
)
def test_the_grader_reads_the_prefill_before_the_response(codec_of, prefill, script, score):
    assert response_to(codec_of("qwen2_5"), script, [ASKED, {"role": "assistant", "content": prefill}]).score == score


@pytest.mark.parametrize(("name", "shown"), [("llama3_2", "03 Feb 2001"), ("gptoss", "2001-02-03")])
def test_a_template_shows_the_day_that_it_is_given(codec_of, name, shown):
    assert shown in prompt_of(codec_of(name, template_date=datetime.date(2001, 2, 3)), [ASKED])


@pytest.mark.parametrize("name", ["llama3_2", "gptoss", "muse_glimmer", "\n  {{ strftime_now('%A, %B %-d') }} x"])
def test_fixing_the_day_changes_nothing_else_in_the_prompt(codec_of, name):
    codec = codec_of(name)
    expected = codec.tokenizer.apply_chat_template([ASKED], tokenize=False, add_generation_prompt=True)
    assert prompt_of(codec, [ASKED]) == expected
