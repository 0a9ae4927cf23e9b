"""What of a response reaches its reward: tags, stop texts and chat templates."""

import pytest
from support.models import save_tiny_model
from transformers import AutoTokenizer

from tepo_trainer import Problem, recipes
from tepo_trainer.codec import Codec
from tepo_trainer.responses import Responder
from tepo_trainer.rewards import Rewards
from tepo_trainer.samplers import Sample
from tepo_trainer.settings import Settings

TAGS = ["<think>", "</think>", "<answer>", "</answer>", "<|im_end|>"]
END = "<|endoftext|>"


@pytest.fixture(scope="module", params=["ordinary tags", "special tags"])
def model(request, tmp_path_factory):
    tokenizer = AutoTokenizer.from_pretrained(folder := save_tiny_model(tmp_path_factory.mktemp("tags")))
    tokenizer.add_special_tokens({"pad_token": "<pad>"})
    tokenizer.add_tokens(TAGS * (request.param == "special tags"), special_tokens=True)
    tokenizer.chat_template = "{{ messages[0].content }}<think>\n{{ '</think>' if enable_thinking is false }}"
    tokenizer.save_pretrained(folder)
    return folder


def response_to(model, script, **keys):
    """Of a model that would write the script, if nothing stopped it. The gold answer is 7."""
    codec, problems = Codec(Settings(model=model, **{"chat_template": False, **keys})), [Problem("x", "7")]
    tokens = codec.tokenizer.encode(script)
    tokens = next((tokens[:n] for n in range(1, len(tokens)) if codec.ended(tokens[:n])), tokens)
    [group] = Responder(None, codec, Rewards())._scored(problems, codec.encode(problems), [[Sample(tokens, [])]])
    [response] = group.responses
    assert not response.truncated
    return response.text, response.score


@pytest.mark.parametrize(
    ("script", "stop", "text", "score"),
    [
        (rf"<think>\boxed{{7}}</think>?{END}", None, r"<think>\boxed{7}</think>?", 0),
        (f"<answer><pad>7</answer>{END}", None, "<answer>7</answer>", 1),
        ("<answer>7</answer><answer>8</answer>", "</answer>", "<answer>7</answer>", 1),
        ("Answer: 7</answer>8", "</answer>", "Answer: 7", 1),
        ("\\boxed{7}\nProblem: 8", "}\nProblem", r"\boxed{7}", 1),
        ("Answer: 7<|im_end|>Answer: 8", "<|im_end|>", "Answer: 7", 1),
        ("Answer: 7\nQ: Answer: 8\nP:", ["\nP:", "\nQ:"], "Answer: 7", 1),
    ],
)
def test_the_reward_gets_the_tags_and_no_padding_or_end(model, script, stop, text, score):
    assert response_to(model, script, stop_text=stop) == (text, score)


def test_reasoning_that_the_template_opened_must_be_closed(model):
    assert response_to(model, f"Answer: 7{END}", chat_template=True) == ("Answer: 7", 0)
    assert response_to(model, f"8</think>Answer: 7{END}", chat_template=True) == ("8</think>Answer: 7", 1)
    for options in ({"enable_thinking": False}, "{enable_thinking: false}", "enable_thinking=false"):
        assert response_to(model, f"Answer: 7{END}", chat_template=True, chat_template_kwargs=options)[1] == 1


def test_an_option_that_the_template_never_names_is_pointed_out(model):
    with pytest.warns(UserWarning, match="has enable_thinkng, which the template never names"):
        Codec(Settings(model=model, chat_template=True, chat_template_kwargs={"enable_thinkng": False}))


@pytest.mark.parametrize(
    ("written", "stops"),
    [("[a,b]", ["a", "b"]), (r'["\n,", "b"]', ["\n,", "b"]), ("[INST]", ["[INST]"]), ("a,b", ["a,b"])],
)
def test_stop_texts_on_the_command_line_are_saved_and_read_back(tmp_path, written, stops):
    recipes.write(recipes.resolve([f"stop_text={written}"])[0], tmp_path / "a.yaml")
    assert recipes.resolve([str(tmp_path / "a.yaml")])[0].stop_texts == stops
