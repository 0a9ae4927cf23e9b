import pytest
from support.models import save_tiny_model


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("tiny"), attention_dropout=0.5)


@pytest.fixture(scope="session")
def small_run(tiny, tmp_path_factory):
    """The arguments of a run of a few seconds."""
    data = tmp_path_factory.mktemp("data") / "problems.csv"
    data.write_text("problem,answer\n" + "".join(f"{'1+' * (n % 4)}{n}=,{n + n % 4}\n" for n in range(20)))
    sizes = [
        "steps=4",
        "prompts_per_step=4",
        "minibatch_prompts=2",
        "group_size=3",
        "max_response_tokens=5",
        "epochs=2",
    ]
    sizes += ["learning_rate=1e-2", "save_every=2", "eval_every=2", "eval_temperature=1", "sampler=transformers"]
    return ["train", f"model={tiny}", f"data={data}", "reward=training.rewards:noisy_parity", *sizes]
