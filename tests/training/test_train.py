"""`tepo train`, from the command line to its folder."""

import functools
import json
import math
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import torch
from support import forked, launch
from support.forked import tepo
from support.runs import assert_same_run, metrics
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import AutoModelForCausalLM, AutoTokenizer

from tepo_trainer import cli, ranks, storage
from tepo_trainer.samplers import decoding
from tepo_trainer.samplers.transformers import TransformersSampler
from tepo_trainer.training.run import folder
from tepo_trainer.training.step.trainer import Trainer


@pytest.fixture(scope="module")
def finished(small_run, tmp_path_factory):
    tepo(*small_run, f"output_dir={(run := tmp_path_factory.mktemp('run'))}")
    return run


def test_a_run_leaves_its_metrics_events_and_model(finished, tiny):
    rows = storage.read_rows(finished / "metrics.jsonl")
    assert [row["step"] for row in rows if "eval/reward" in row] == [0, 2, 4]
    names = {"reward", "entropy", "clip_fraction", "grad_norm", "response_length", "dropped_groups", "capped_responses"}
    for row in rows[1:]:
        assert names | {"time/sample", "time/score", "time/old_logp", "time/update"} <= set(row)
        assert row["trained_groups"] == 4 and row["sampler_gap"] < 1e-5
    assert any(row["dropped_groups"] for row in rows[1:]) and any(row["clip_fraction"] for row in rows[1:])
    events = EventAccumulator(str(finished / "tensorboard")).Reload().Scalars("reward")
    assert [event.value for event in events] == pytest.approx([row["reward"] for row in rows[1:]])
    trained, initial = (AutoModelForCausalLM.from_pretrained(path) for path in (finished / "model", tiny))
    assert 0 < (trained.lm_head.weight - initial.lm_head.weight).abs().max() < 0.2
    assert len(AutoTokenizer.from_pretrained(finished / "model")) == 257


def test_the_learning_rate_follows_transformers_schedule_across_a_resume(small_run, tmp_path):
    keys = [*small_run, "warmup_steps=2", "lr_schedule=cosine", "steps=5"]
    tepo(*keys, f"output_dir={tmp_path / 'whole'}")
    stop = functools.partial(signal_in_step_3, signal.SIGTERM)
    tepo(*keys, f"output_dir={tmp_path / 'cut'}", prepare=stop, status=143)
    tepo("train", f"output_dir={tmp_path / 'cut'}", "resume=true")
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
    rows = metrics(tmp_path / "cut")[1:]
    assert [row["learning_rate"] for row in rows] == pytest.approx([0, 0.005, 0.01, 0.0075, 0.0025])
    assert rows[0]["clip_fraction"] == 0 < rows[2]["clip_fraction"]  # at a rate of 0, no ratio moves


def make_the_sampler_disagree():
    """It then overstates the log-prob of each even token, and understates that of each odd one."""
    draw = decoding.draw

    def biased_draw(*arguments):
        tokens, logp, support = draw(*arguments)
        return tokens, logp + 5e-5 - 1e-4 * (tokens % 2), support

    decoding.draw = biased_draw


def test_responses_outside_the_band_are_counted(small_run, tmp_path):
    band = ["mismatch_low=1", "mismatch_high=2"]
    tepo(*small_run, f"output_dir={tmp_path}", "steps=2", *band, prepare=make_the_sampler_disagree)
    assert 0 < sum(row["mismatch_fraction"] for row in metrics(tmp_path)[1:]) < 2


def offline():
    os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_SILENT="true")
    os.environ.update({f"WANDB_{name}_DIR": os.getcwd() for name in ("CACHE", "CONFIG", "DATA")})


def test_weights_and_biases_gets_one_run_across_resumes_and_only_if_asked(small_run, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tepo(*small_run, "output_dir=run", "steps=1", "wandb_project=trial", prepare=offline)
    tepo("train", "output_dir=run", "steps=2", "resume=true", prepare=offline)
    logs = sorted(Path("run/wandb").glob("offline-run-*/run-*.wandb"))
    assert len(logs) == 2 and logs[0].name == logs[1].name and b"grad_norm" in logs[1].read_bytes()
    (table,) = logs[1].parent.rglob("samples*.table.json")
    assert json.loads(table.read_text())["data"] == [
        list(row.values()) for row in storage.read_rows(Path("run/samples.jsonl")) if row["step"] == 2
    ]
    assert not list(finished.glob("wandb*"))


def test_a_run_never_overwrites_another(small_run, finished):
    before = metrics(finished)
    assert "is not empty" in tepo(*small_run, f"output_dir={finished}", status=1)
    assert "was started with 0" in tepo("train", f"output_dir={finished}", "resume=true", "seed=1", status=1)
    assert "has already done 4" in tepo("train", f"output_dir={finished}", "resume=true", "steps=3", status=1)
    with storage.locked(finished):
        assert "in use" in tepo("train", f"output_dir={finished}", "resume=true", status=1)
    assert metrics(finished) == before


def signal_in_step_3(number):
    step = Trainer.step

    def signalled(self, index):
        if index == 3 and ranks.rank() == ranks.count() - 1:
            os.kill(os.getpid(), number)
        return step(self, index)

    Trainer.step = signalled


def kill_while_saving(step):
    save = torch.save

    def dying(state, file, *arguments, **options):
        if f"step-{step}" in str(file):
            Path(file).write_bytes(b"PK")
            os.kill(os.getpid(), signal.SIGKILL)
        save(state, file, *arguments, **options)

    torch.save = dying


def fill_the_disk_in_step_3():
    step = Trainer.step

    def limited(self, index):
        if index == 3:
            resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        return step(self, index)

    Trainer.step = limited


@pytest.mark.parametrize(
    ("accident", "status", "message", "resumed"),
    [
        (functools.partial(signal_in_step_3, signal.SIGINT), 130, "resume=true", "after step 3"),
        (functools.partial(signal_in_step_3, signal.SIGTERM), 143, "resume=true", "after step 3"),
        (functools.partial(kill_while_saving, 4), -9, "Step 4", "after step 2"),
        (functools.partial(kill_while_saving, 2), -9, "Step 2", "Step 0"),
        (fill_the_disk_in_step_3, 1, "Is the disk full?", "after step 2"),
    ],
    ids=["ctrl-c", "sigterm", "kill-9", "kill-9-in-the-first-save", "full-disk"],
)
def test_a_resumed_run_equals_an_uninterrupted_one(small_run, finished, tmp_path, accident, status, message, resumed):
    assert message in tepo(*small_run, f"output_dir={tmp_path}", prepare=accident, status=status)
    if status > 0:
        ending = storage.read_json(tmp_path / "ending.json")["ending"]
        assert ending.startswith("Failed: " if status == 1 else "Interrupted after step 3")
    assert resumed in tepo("train", f"output_dir={tmp_path}", "resume=true")
    assert_same_run(tmp_path, finished)


@pytest.mark.slow
def test_the_papers_set_up_runs_and_resumes_on_two_ranks(small_run, tmp_path):
    """ZeRO-3, bf16 and gradient checkpointing, with the objective that has a reference model."""
    arguments = ["train", "paper", "kl", *small_run[1:]]
    tepo(*arguments, f"output_dir={tmp_path / 'whole'}", ranks=2)
    stop, cut = functools.partial(signal_in_step_3, signal.SIGTERM), f"output_dir={tmp_path / 'cut'}"
    tepo(*arguments, cut, ranks=2, prepare=stop, status=143)
    assert "saved by 2 ranks" in tepo("train", cut, "resume=true", status=1)
    tepo("train", cut, "resume=true", ranks=2)
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "cut/model").lm_head.weight.shape == (257, 32)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 2}, "upgrade tepo-kernels"), ({"problems": "0"}, "have changed"), ({}, "damaged")],
)
def test_a_checkpoint_that_cannot_continue_is_refused(finished, tmp_path, change, message):
    newest = shutil.copytree(finished, tmp_path / "run") / "checkpoints/step-4"
    (newest / "state.json").write_text(json.dumps(json.loads((newest / "state.json").read_text()) | change))
    next(newest.rglob("*.pt")).write_bytes(b"PK")
    assert message in tepo("train", f"output_dir={tmp_path / 'run'}", "resume=true", status=1)
    assert metrics(tmp_path / "run") == metrics(finished)


@pytest.mark.parametrize("value", ["0.5", "1", "0", "-3"])
def test_a_reward_that_never_varies_is_an_error_that_gives_its_value(small_run, tmp_path, value):
    (tmp_path / "constant.py").write_text(f"def reward(response):\n    return {value}\n")
    keys = [f"reward={tmp_path}/constant.py:reward", "max_sampling_rounds=2", f"output_dir={tmp_path / 'run'}"]
    output = tepo(*small_run, *keys, status=1)
    assert f"with nothing trained. 0 of 8 groups had mixed rewards, and every reward was {value}." in output
    assert not (tmp_path / "run/model").exists()


@pytest.mark.parametrize(("name", "status", "message"), [("solved", 0, "too easy"), ("stuck", 1, "was -1.5")])
def test_rewards_that_stop_varying_end_a_run_normally_only_at_their_best(small_run, tmp_path, name, status, message):
    tepo(*small_run, f"output_dir={tmp_path}", f"reward=training.rewards:{name}_after_step_2", "steps=2")
    assert message in tepo("train", f"output_dir={tmp_path}", "resume=true", "steps=9", status=status)
    assert metrics(tmp_path)[-1]["step"] == 3


def test_plain_grpo_has_a_kl_term_and_keeps_unanimous_groups(small_run, finished, tmp_path):
    keys = ["train", "grpo", *small_run[1:], "beta=0.04", "keep_unanimous_groups=true", "steps=2"]
    assert "grpo (eps=0.2), plus 0.04 times a KL term" in tepo(*keys, f"output_dir={tmp_path / 'run'}")
    for row in metrics(tmp_path / "run")[1:]:
        assert (row["sampling_rounds"], row["dropped_groups"], row["trained_groups"]) == (1, 0, 4)
        assert row["kl"] > 0
    assert max(row["sampling_rounds"] for row in metrics(finished)[1:]) > 1
    assert "kl" not in metrics(finished)[1]
    assert "with nothing trained" in tepo(*keys, "reward=null", f"output_dir={tmp_path / 'hopeless'}", status=1)


def overflow_in_every_update():
    torch.nn.utils.get_total_norm = lambda gradients: torch.tensor(math.inf)


def test_a_run_whose_updates_were_all_skipped_saves_no_model(small_run, tmp_path):
    output = tepo(*small_run, "steps=1", f"output_dir={tmp_path}", prepare=overflow_in_every_update, status=1)
    assert "Every update was skipped" in output
    assert not (tmp_path / "model").exists()


def test_hopeless_problems_end_it_with_an_error_after_bounded_refilling(small_run, tmp_path):
    assert "raise max_response_tokens" in tepo(
        *small_run, f"output_dir={tmp_path}", "reward=null", "max_sampling_rounds=3", status=1
    )
    assert metrics(tmp_path)[-1]["dropped_groups"] == 12


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("reward=training.rewards:missing", "has no attribute 'missing'"),
        ("vllm_tensor_parallel=2", "the sampler is not vLLM"),
        ("data=missing.csv", "does not exist"),
        ("model=/no/such/model", "does not load"),
        ("max_prompt_tokens=1", "All 18 training prompts are over 1 tokens"),
    ],
)
def test_a_run_that_cannot_start_says_why_and_leaves_the_folder_free(small_run, tmp_path, argument, message):
    assert message in tepo(*small_run, f"output_dir={tmp_path}", argument, status=1)
    assert not list(tmp_path.iterdir())


def lose_weights_in_sleep(value):
    TransformersSampler.sleep = lambda self: self.model.lm_head.weight.data.fill_(value)
    TransformersSampler.wake = lambda self, weights: list(weights)


@pytest.mark.parametrize("value", [0.0, math.nan])
def test_a_sampler_that_wakes_without_its_weights_is_caught_before_the_first_step(small_run, tmp_path, value):
    prepare = functools.partial(lose_weights_in_sleep, value)
    output = tepo(*small_run, f"output_dir={tmp_path}", "zero_stage=3", prepare=prepare, status=1)
    assert "stale or damaged" in output and not list(tmp_path.iterdir())


def a_disk_for_each_rank(root):
    (root / os.environ["RANK"] / "run").mkdir(parents=True)
    os.chdir(root / os.environ["RANK"])
    folder.SHARING_SECONDS = 0.5


def test_ranks_that_share_no_folder_are_refused_at_the_start(small_run, tmp_path):
    output = tepo(
        *small_run, "output_dir=run", ranks=2, prepare=functools.partial(a_disk_for_each_rank, tmp_path), status=1
    )
    assert "Rank 1 does not see the files" in output and not list(tmp_path.glob("*/run/*"))


def test_a_reward_must_be_a_number(small_run, tmp_path):
    reward = f"reward={Path(__file__).with_name('rewards.py')}:words"
    assert "gave 'good'" in tepo(*small_run, f"output_dir={tmp_path}", reward, status=1)


def test_the_data_is_audited_before_training(small_run, tmp_path):
    (tmp_path / "train.csv").write_text(f"problem,answer\na,1\na,1\nb,1\nb,2\nc,3\n{'d' * 20},4\n")
    (tmp_path / "test.csv").write_text("problem,answer\nc,3\ne,5\n")
    files = [f"data={tmp_path}/train.csv", f"eval_data={tmp_path}/test.csv", f"output_dir={tmp_path}/run"]
    output = tepo(*small_run, *files, "steps=1", "max_prompt_tokens=10")
    for report in ("collapsed 2 repeats", "'1' or '2': 'b'", "1 of the 2 problems", "1 training prompts are over 10"):
        assert report in output


def listening_after(argv):
    assert cli.main(argv) == 0
    return {found.laddr.ip for found in psutil.Process().net_connections() if found.status == "LISTEN"}


def test_a_single_process_listens_on_loopback_alone(small_run, tmp_path):
    assert forked.call(listening_after, [*small_run, "steps=1", f"output_dir={tmp_path}"])[0] <= {"127.0.0.1", "::1"}


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["torchrun", "deepspeed"])
def test_it_runs_under_a_launcher(small_run, tmp_path, launcher):
    arguments = [*small_run, "steps=1", f"output_dir={tmp_path}"]
    if launcher == "torchrun":
        launch.on_two_ranks("tepo_trainer", *arguments)
    else:
        where = ["--num_accelerators=2", "--master_addr=127.0.0.1", f"--master_port={launch.free_port()}"]
        command = [Path(sys.executable).with_name("deepspeed"), *where, "--module", "tepo_trainer", *arguments]
        subprocess.run(command, check=True, env=launch.environment(), timeout=600)
    assert storage.read_json(tmp_path / "checkpoints/step-1/state.json")["ranks"] == 2


@pytest.mark.slow
def test_two_nodes_train_and_resume_after_one_is_killed(small_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = [*small_run, "zero_stage=3", "steps=6", "reward=training.rewards:fails_once_step_3_is_logged"]
    tepo(*arguments, "output_dir=whole", ranks=2)
    Path("fail").write_text("kill")
    assert launch.on_two_nodes("tepo_trainer", *arguments, "output_dir=run") == [1, -signal.SIGKILL]
    Path("fail").unlink()
    assert launch.on_two_nodes("tepo_trainer", "train", "output_dir=run", "resume=true") == [0, 0]
    assert_same_run(tmp_path / "run", tmp_path / "whole")


@pytest.mark.parametrize(
    "keys", [["top_p=0.5"], ["top_k=4", "objective=kl", "pack=false", "fp32_logits=true"]], ids=" ".join
)
def test_a_truncated_sampler_and_the_trainer_have_one_policy(small_run, tmp_path, keys):
    forked.tepo(*small_run, f"output_dir={tmp_path / 'run'}", "steps=2", *keys, ranks=2)
    rows = metrics(tmp_path / "run")[1:]
    assert len(rows) == 2 and all(row["sampler_gap"] < 1e-5 and row["grad_norm"] > 0 for row in rows)
    assert all(row["entropy"] < math.log(4 if "top_k=4" in keys else 100) for row in rows)
    assert all((row["tokens_run_fraction"] == 1) == ("pack=false" in keys) for row in rows)
