"""verl's own driver: its balancing alone, and the manual's launch line under a local Ray with a scripted rollout."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pytest
import tokenizers
import torch
import transformers
from contenders import verl_worker
from support import verl_script
from support.models import tiny_model
from support.verl_ranks import on_ranks
from support.verl_script import PROMPTS, RESPONSES, REWARDS

pytestmark = pytest.mark.verl
ROOT, VARIABLES = Path(__file__).parents[2], "+ray_kwargs.ray_init.runtime_env.env_vars"


def groups_in_each_step():
    """By the balancing of both of verl's drivers: 32 groups of 8, in four steps on four ranks."""
    import numpy as np
    from transfer_queue import KVBatchMeta
    from verl import DataProto
    from verl.trainer.ppo.ray_trainer import RayPPOTrainer
    from verl.trainer.ppo.v1.trainer_base import PPOTrainer

    driver = mock.Mock(
        use_prefix_grouper=False, **{"_get_dp_size.return_value": 4, "_get_required_batch_multiple.return_value": 64}
    )
    driver.actor_rollout_wg._dispatch_info, settings = {"actor": [0, 1, 2, 3]}, driver.config.actor_rollout_ref
    settings.actor.ppo_mini_batch_size, settings.rollout.n, settings.actor.shuffle = 8, 8, False
    lengths, uids = (
        torch.randint(20, 99, (256,), generator=torch.Generator().manual_seed(0)),
        [f"id_{n // 8}" for n in range(256)],
    )

    keys, tags = [f"{uid}_{n % 8}_0" for n, uid in enumerate(uids)], [{"seq_len": n} for n in lengths.tolist()]
    default = PPOTrainer._balance_batch(driver, KVBatchMeta(keys=list(keys), tags=tags, partition_id="train"), {}).keys
    legacy = DataProto.from_dict(
        {"attention_mask": (torch.arange(99) < lengths[:, None]).long()}, {"uid": np.array(uids, object)}
    )
    RayPPOTrainer._balance_batch(driver, legacy, {})
    assert sorted(default) == sorted(keys)
    orders = [key[:-4] for key in default], legacy.non_tensor_batch["uid"]
    return [
        max(len(set(step.ravel())) for step in np.array(order).reshape(4, 4, 16).swapaxes(0, 1)) for order in orders
    ]


@pytest.mark.parametrize("asked", ["0", "1"])
def test_the_driver_gives_each_step_whole_groups_only_if_asked(asked):
    [counts] = on_ranks(1, groups_in_each_step, TEPO_VERL_WHOLE_GROUPS=asked)
    assert [count == 8 for count in counts] == [asked == "1"] * 2


def manuals_overrides(block=1):
    script = (ROOT / "docs/verl.md").read_text().split("```sh")[block].partition("```")[0]
    return [word for word in shlex.split(script) if "=" in word] + [f"{VARIABLES}.TEPO_VERL_WHOLE_GROUPS='1'"]


def test_the_manuals_overrides_for_ulysses_fit_verls_config():
    import hydra

    with hydra.initialize_config_module("verl.trainer.config", version_base=None):
        config = hydra.compose("ppo_trainer", manuals_overrides(block=3)).actor_rollout_ref
    assert [role.fsdp_config.ulysses_sequence_parallel_size for role in (config.actor, config.ref)] == [4, 4]


def test_the_manuals_overrides_fit_verls_config():
    import hydra

    with hydra.initialize_config_module("verl.trainer.config", version_base=None):
        config = hydra.compose("ppo_trainer", manuals_overrides())
    assert config.ray_kwargs.ray_init.runtime_env.env_vars == {
        "VERL_ENGINE_VENDOR": "tepo",
        "TEPO_VERL_WHOLE_GROUPS": "1",
    }
    assert config.actor_rollout_ref.rollout.log_prob_use_dynamic_bsz and not config.actor_rollout_ref.actor.shuffle


def save_model(folder):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(n): n for n in range(64)}, "0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    template = "{% for message in messages %}{{ message.content }} {% endfor %}"
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="63", chat_template=template)
    tokenizer.save_pretrained(folder)
    torch.manual_seed(0)
    (model := tiny_model("llama", 64)).save_pretrained(folder)
    return model


def save_problems(path):
    import pandas

    prompts = [[{"role": "user", "content": verl_script.text(ids)}] for ids in PROMPTS]
    rows = [{"data_source": "script", "prompt": prompt, "reward_model": {"ground_truth": ""}} for prompt in prompts]
    pandas.DataFrame(rows).to_parquet(path)


def gradient_norm(model, groups):
    """Of one on-policy step on these groups, a row at a time."""
    rewards, loss = torch.tensor(REWARDS), 0
    for prompt in (PROMPTS[group] for group in groups):
        for response, adv in zip(RESPONSES, (rewards - rewards.mean()) / rewards.std(), strict=True):
            logits = model(torch.tensor([prompt + response])).logits[0, len(prompt) - 1 : -1]
            loss += adv * torch.nn.functional.cross_entropy(logits, torch.tensor(response), reduction="sum")
    gradients = torch.autograd.grad(loss / (len(groups) * sum(map(len, RESPONSES))), list(model.parameters()))
    return float(torch.cat([gradient.flatten() for gradient in gradients]).norm())


def launch(folder, scratch):
    """The manual's line, cut down to two CPU ranks and one rollout of two steps. Gives the log and the metrics."""
    small = f"""
        +ray_kwargs.ray_init={{address:local,num_gpus:2,object_store_memory:100000000,_temp_dir:{scratch}}}
        ray_kwargs.ray_init.num_cpus=16 transfer_queue.backend.SimpleStorage.num_data_storage_units=1
        trainer.device=cpu trainer.n_gpus_per_node=2 trainer.total_training_steps=1 trainer.val_before_train=false
        trainer.logger=[file] data.train_batch_size=4 data.dataloader_num_workers=0
        data.train_files={folder}/problems.parquet data.val_files={folder}/problems.parquet
        reward.num_workers=1 reward.custom_reward_function.path={verl_script.__file__}
        actor_rollout_ref.model.path={folder}/model +actor_rollout_ref.model.override_config.attn_implementation=sdpa
        actor_rollout_ref.rollout.name=scripted actor_rollout_ref.rollout.n=4
        actor_rollout_ref.rollout.agent.num_workers=1 actor_rollout_ref.actor.ppo_mini_batch_size=2
        actor_rollout_ref.actor.optim.lr=0 actor_rollout_ref.actor.fsdp_config.use_torch_compile=false
        actor_rollout_ref.actor.strategy=fsdp2 +actor_rollout_ref.actor.fsdp_config.mixed_precision.param_dtype=fp32
    """
    variables = {name: value for name, value in verl_worker.ENVIRONMENT.items() if not name.startswith("MASTER")}
    variables["VERL_USE_EXTERNAL_MODULES"] += ",support.scripted_rollout"
    variables |= {"PYTHONPATH": f"{ROOT}/tests:{ROOT}/benchmarks", "VERL_FILE_LOGGER_PATH": f"{folder}/metrics.jsonl"}
    variables["DIST_INIT_METHOD"] = f"file://{scratch}/store"
    done = subprocess.run(
        [sys.executable, "-m", "support.verl_main", *manuals_overrides(), *small.split()],
        env=os.environ | variables,
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout[-6000:]
    return done.stdout, json.loads((folder / "metrics.jsonl").read_text())["data"]


def test_the_manuals_launch_line_trains_on_our_engine_under_ray(tmp_path):
    model = save_model(tmp_path / "model")
    save_problems(tmp_path / "problems.parquet")
    with tempfile.TemporaryDirectory() as scratch:  # short enough for the names of Ray's sockets
        log, metrics = launch(tmp_path, scratch)
    assert log.count("is verl's engine") == 1 and "verl's own" not in log

    # The groups' ids are random, so any two may share a step. Both metrics are means over the steps.
    pairings = [[(0, other), {1, 2, 3} - {other}] for other in (1, 2, 3)]
    norms = [sum(gradient_norm(model, groups) for groups in steps) / 2 for steps in pairings]
    steps = min(zip(norms, pairings, strict=True), key=lambda pair: abs(pair[0] - metrics["actor/grad_norm"]))
    assert metrics["actor/grad_norm"] == pytest.approx(steps[0], rel=1e-5)
    live = sum(len(response) - 1 for response, reward in zip(RESPONSES, REWARDS, strict=True) if reward != 0.5)
    run = [sum(len(PROMPTS[group]) + live for group in groups) for groups in steps[1]]
    given = [sum(len(PROMPTS[group] + row) for group in groups for row in RESPONSES) for groups in steps[1]]
    assert metrics["actor/tokens_run_fraction"] == pytest.approx((run[0] / given[0] + run[1] / given[1]) / 2)
