"""verl's real `TrainingWorker` on CPU ranks, without Ray. The ranks meet through a file."""

import functools
import os
import pickle
import tempfile
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from torch._dynamo import eval_frame

Row = dict[str, Tensor]  # prompts, responses, response_mask, and whatever else has an entry for each response token

ENVIRONMENT = {
    "VERL_PLATFORM": "cpu",
    "VERL_USE_EXTERNAL_MODULES": "contenders.verl_platform",
    "VERL_ENGINE_DEVICE": "cuda",  # the stock engine is registered for GPUs alone, and runs on the CPU all the same
    "MASTER_ADDR": "127.0.0.1",  # read, and never opened
    "MASTER_PORT": "0",
    "GLOO_SOCKET_IFNAME": "lo",
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_PROGRESS_BARS": "1",
}


def _rank(rank: int, ranks: int, folder: Path, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(ranks))
    torch.set_num_threads(max(torch.get_num_threads() // ranks, 1))
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(minutes=3), ranks, rank)
    (folder / str(rank)).write_bytes(pickle.dumps(function(*arguments)))
    dist.barrier()
    dist.destroy_process_group()


def on_ranks(ranks: int, function: Callable[..., Any], *arguments: Any, start_method: str = "spawn") -> list[Any]:
    with tempfile.TemporaryDirectory() as name, mock.patch.dict(os.environ, ENVIRONMENT):
        of_a_rank = (ranks, Path(name), function, arguments)
        torch.multiprocessing.start_processes(_rank, of_a_rank, ranks, start_method=start_method)
        return [pickle.loads(Path(name, str(rank)).read_bytes()) for rank in range(ranks)]


def worker(vendor: str, path: str, model: dict[str, Any], engine: dict[str, Any], actor: dict[str, Any]) -> Any:
    """The three dicts override verl's configs of those names."""
    from verl.trainer.config import CheckpointConfig
    from verl.workers import config
    from verl.workers.engine_workers import TrainingWorker
    from verl.workers.utils.losses import ppo_loss

    os.environ["VERL_ENGINE_VENDOR"] = vendor
    torch.manual_seed(0)
    model = {"load_tokenizer": False, "override_config": {"attn_implementation": "sdpa"}, **model}
    engine = {"strategy": "fsdp2", "use_torch_compile": False, "mixed_precision": {"param_dtype": "fp32"}, **engine}
    found = TrainingWorker(
        config.TrainingWorkerConfig(
            model_type="language_model",
            model_config=config.HFModelConfig(path=path, **model),
            engine_config=config.FSDPEngineConfig(**engine),
            optimizer_config=config.FSDPOptimizerConfig(lr=0.0, clip_grad=1e9, total_training_steps=10),
            checkpoint_config=CheckpointConfig(),
        )
    )
    found.reset()
    actor = {**actor, "policy_loss": config.PolicyLossConfig(**actor.get("policy_loss", {}))}
    settings = config.ActorConfig(strategy=engine["strategy"], rollout_n=1, use_dynamic_bsz=True, **actor)
    found.set_loss_fn(functools.partial(ppo_loss, config=settings))
    return found


def distil(worker: Any, **settings: Any) -> None:
    """Gives the worker verl's top-k distillation loss. `settings` override its `DistillationLossConfig`."""
    from verl.trainer.distillation import distillation_ppo_loss
    from verl.workers.config import DistillationConfig, DistillationLossConfig

    loss = DistillationLossConfig(**{"loss_mode": "forward_kl_topk", "use_policy_gradient": False, **settings})
    distillation = DistillationConfig(distillation_loss=loss)
    actor = worker.loss_fn.keywords["config"]
    worker.set_loss_fn(functools.partial(distillation_ppo_loss, config=actor, distillation_config=distillation))


def with_a_teacher(row: Row, vocab: int, count: int) -> Row:
    """Adds a teacher's `count` likeliest ids, and their log-probs, for every token of the prompt and the response."""
    ids = torch.cat([row["prompts"], row["responses"]])
    generator = torch.Generator().manual_seed(int(ids.sum()))
    logp = (3 * torch.randn(len(ids), 2 * count, generator=generator)).log_softmax(1).topk(count).values
    first = torch.randint(vocab, (len(ids), 1), generator=generator)
    return row | {"teacher_ids": (first + torch.arange(count)) % vocab, "teacher_logprobs": logp}


def batch(rows: list[Row], legacy: bool = False, **options: Any) -> Any:
    """Nested, as the default trainer sends it, or padded and then converted, as the legacy one does."""
    from tensordict import NonTensorData, NonTensorStack, TensorDict
    from verl.utils import tensordict_utils as tu
    from verl.workers.utils.padding import left_right_2_no_padding

    columns = {name: [row[name] for row in rows] for name in rows[0]}
    images = columns.pop("multi_modal_inputs", None)
    positions = columns.pop("position_ids", None)
    if legacy:
        width = max(len(values) for column in columns.values() for values in column)
        data = {
            name: torch.stack(
                [F.pad(t, (width - len(t), 0) if name == "prompts" else (0, width - len(t))) for t in parts]
            )
            for name, parts in columns.items()
        }
        data["input_ids"] = torch.cat([data["prompts"], data["responses"]], 1)
        data["attention_mask"] = (data["input_ids"] > 0).long()
        data["position_ids"] = (data["attention_mask"].cumsum(1) - 1).clamp(min=0)
        found = left_right_2_no_padding(TensorDict(data, batch_size=[len(rows)]))
    else:
        columns["input_ids"] = [torch.cat([row["prompts"], row["responses"]]) for row in rows]
        columns["position_ids"] = [torch.arange(len(ids)) for ids in columns["input_ids"]]
        columns["loss_mask"] = columns["response_mask"]
        jagged = {name: torch.nested.as_nested_tensor(parts, layout=torch.jagged) for name, parts in columns.items()}
        found = TensorDict(jagged, batch_size=[len(rows)])
    if images is not None:
        found["multi_modal_inputs"] = NonTensorStack(*map(NonTensorData, images))
    if positions is not None:  # Each is [axes,tokens].
        found["position_ids"] = torch.nested.as_nested_tensor([p.T for p in positions], layout=torch.jagged).transpose(
            1, 2
        )
    tu.assign_non_tensor(found, **{"temperature": 1.0, **options})
    return found


def logprobs(worker: Any, rows: list[Row], **options: Any) -> list[Tensor]:
    """For each row, [2,T]: the log-probs and entropy of its response, where the mask is set."""
    output = worker.infer_batch(batch(rows, calculate_entropy=True, compute_loss=False, **options))
    if output is None:  # Under Ulysses, only a group's first rank answers.
        return []
    found = zip(rows, output["log_probs"].unbind(), output["entropy"].unbind(), strict=True)
    return [torch.stack(both).float()[:, len(row["prompts"]) - 1 : -1] * row["response_mask"] for row, *both in found]


def update(worker: Any, rows: list[Row], **options: Any) -> tuple[Tensor, dict[str, float]]:
    """This rank's shard of one step's gradient, and the metrics as the driver would log them."""
    from verl.utils import tensordict_utils as tu
    from verl.utils.metric import reduce_metrics

    def keep(*_: Any) -> None:
        grads = [p.grad for p in worker.engine.module.parameters() if p.grad is not None]
        kept.append(torch.cat([(g.to_local() if hasattr(g, "placements") else g).flatten() for g in grads]))

    kept: list[Tensor] = []
    size = len(rows) * worker.engine.get_data_parallel_size()
    with worker.engine.optimizer.register_step_pre_hook(keep):
        output = worker.train_mini_batch(batch(rows, global_batch_size=size, mini_batch_size=size, **options))
    return kept[0], {} if output is None else reduce_metrics(tu.get(output, "metrics"))


def watch_tokens(worker: Any) -> list[tuple[int, bool]]:
    """A list that grows by the tokens of each pass, and whether it has a graph."""
    passes = list[tuple[int, bool]]()
    norm = next(
        m for name, m in worker.engine.module.named_modules() if name.endswith(("model.norm", "model.embedding_norm"))
    )
    forward = norm.forward

    def counting(states: Tensor) -> Tensor:
        is_a_trial = eval_frame._stance.stance == "force_eager"
        if not is_a_trial:
            passes.append((states.shape[:-1].numel(), torch.is_grad_enabled()))
        return forward(states)

    norm.forward = counting
    return passes


def as_the_driver_deals(lengths: list[int], ranks: int) -> list[list[int]]:
    from verl.utils.seqlen_balancing import calculate_workload, get_seqlen_balanced_partitions

    return get_seqlen_balanced_partitions(calculate_workload(torch.tensor(lengths)), ranks, equal_size=True)
