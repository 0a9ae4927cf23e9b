import os
import subprocess
import sys

import pytest

from tepo_trainer import cli, recipes

METHODS = [name for name in recipes.BUILT_IN if name not in ("paper", "addition", "chat", "base")]


def test_the_papers_set_up_combines_with_each_of_its_nine_methods():
    assert len(METHODS) == 9
    for method in METHODS:
        for names in (["paper", method], [method, "paper"]):
            recipe, _ = recipes.resolve([*names, "seed=3"])
            assert (recipe.objective, recipe.model, recipe.seed) == (method, "Qwen/Qwen2.5-7B", 3)
            assert recipe.epochs * recipe.prompts_per_step // recipe.minibatch_prompts == 8


def test_a_second_method_says_that_it_replaces_the_first():
    with pytest.warns(match="kl takes the place of grpo"):
        recipe, _ = recipes.resolve(["grpo", "kl"])
    assert recipe.objective_in_words == "kl (eps=0.2, beta=0.04)"


@pytest.mark.filterwarnings("ignore:A run has one objective")
@pytest.mark.parametrize(
    ("words", "weight"),
    [
        ("grpo beta=0.04", 0.04),
        ("kl grpo", 0.04),
        ("kl", 0),
        ("max_entropy grpo", 0),
        ("max_entropy objective=grpo", 0),
    ],
)
def test_beta_adds_a_kl_term_unless_it_was_set_for_something_else(words, weight):
    assert recipes.resolve(words.split())[0].added_kl_weight == weight


def test_a_saved_recipe_reads_back(tmp_path):
    recipe, _ = recipes.resolve(["kl", "prompt_template={prompt}: é=", "eval_data=a.csv,aime24", "output_dir=007"])
    recipes.write(recipe, tmp_path / "a.yaml")
    assert recipes.resolve([str(tmp_path / "a.yaml")])[0] == recipe
    assert (recipe.data, recipe.eval_data, recipe.output_dir) == ("addition", ["a.csv", "aime24"], "007")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_from_a_windows_editor_reads(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes("learning_rate: 5e-7\r\nbf16: yes\r\n".encode(encoding))
    recipe, _ = recipes.resolve([str(tmp_path / "a.yaml")])
    assert (recipe.learning_rate, recipe.bf16) == (5e-7, True)


def test_a_recipe_pasted_from_a_page_reads_as_meant(tmp_path):
    text = "sampler:~TRANSFORMERS~\nchat_template~: true\nchat_prefix:\n~~-~{role: user,~content: a~b}\n"
    (tmp_path / "a.yaml").write_bytes(text.replace("~", "\xa0").encode())
    recipe, _ = recipes.resolve([str(tmp_path / "a.yaml"), "objective=GRPO"])
    assert (recipe.sampler, recipe.objective, recipe.chat_prefix[0].content) == ("transformers", "grpo", "a\xa0b")


@pytest.mark.parametrize(
    ("own", "call", "expected"),
    [
        ({}, "main()", "1000"),
        ({"GOMP_SPINCOUNT": "5"}, "main()", "5"),
        ({"OMP_WAIT_POLICY": "active"}, "main()", "None"),
        ({}, "main(['train', 'lr=1'])", "None"),
    ],
)
def test_only_the_command_shortens_openmps_spin_and_not_over_the_users_choice(own, call, expected):
    script = f"import os, sys; from tepo_trainer.cli import main; assert 'torch' not in sys.modules; {call}; "
    script += "print(os.getenv('GOMP_SPINCOUNT'))"
    others = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    done = subprocess.run([sys.executable, "-c", script, "train", "lr=1"], env=others | own, capture_output=True)
    assert done.stdout.decode().strip() == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("learnig_rate=1", "Did you mean learning_rate?"),
        ("lr=1", "Did you mean learning_rate?"),
        ("gpro", "Did you mean grpo?"),
        ("objective=tpeo", "Did you mean tepo?"),
        ("group_size=1", "group_size is '1': it should be greater than or equal to 2"),
        ("temperature=nan", "temperature is 'nan'"),
        ("eps=-1", "eps is '-1'"),
        ("zero_stage=4", "zero_stage is '4'"),
        ("alpha=0.1", "the objective tepo has none"),
        ("model=some/model", "data is not set"),
        ("data=a.csv", "model is not set"),
        ("prompt_template=hello", "must contain {prompt}"),
        ("chat_prefix=[{role: user, content: a}]", "but chat_template is false"),
        ("chat_prefix=[{role: user}]", "chat_prefix.0.content is missing"),
        ("chat_prefix=[{role: usr, content: a}]", "chat_prefix.0.role is 'usr'"),
        ("chat_prefix=[{role", "a YAML or JSON list of messages"),
        ("chat_prefix=Be brief.", "a YAML or JSON list of messages"),
        ("overlong_buffer=99999", "more than max_response_tokens"),
        ("lora_alpha=8", "lora_rank is not"),
        ("reward_weights=1,2", "reward_weights has 2 entries, and reward 0"),
        ("lr_schedule=step", "'linear' or 'cosine'"),
        ("mismatch_low=1.1", "mismatch_low is '1.1'"),
        ("resume=true", "resume needs the output_dir"),
    ],
)
def test_a_bad_key_or_value_is_refused_by_name(arguments, message, capsys):
    assert cli.main(["train", arguments]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format: 2", "upgrade tepo-kernels"),
        ("seed: 1\nseed: 2", "sets seed twice"),
        ("a: [", "line 1"),
        ("```yaml\nseed: 1\n```", "a Markdown code fence"),
        ("- a", "key: value"),
        ("", "key: value"),
    ],
)
def test_a_bad_recipe_file_is_refused(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        recipes.resolve([str(tmp_path / "a.yaml")])


def test_help_lists_every_key_without_loading_torch():
    script = "import sys; sys.modules['torch'] = None; from tepo_trainer.cli import main; main(['train', '--help'])"
    text = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert all(f" {key}=" in text for key in recipes.Recipe.model_fields) and "None" not in text
