"""Against a real vLLM engine. `make test-vllm` builds its environment."""

import collections
import os
import re
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from support import forked
from support.models import own_logprobs, save_tiny_model, tiny_model
from transformers import AutoTokenizer

from tepo_trainer import models, ranks, samplers, storage
from tepo_trainer.codec import Codec
from tepo_trainer.settings import Settings

pytestmark = pytest.mark.vllm


def prepare():
    os.environ.update(
        TORCHDYNAMO_DISABLE="1", VLLM_HOST_IP="127.0.0.1", DO_NOT_TRACK="1", VLLM_CPU_OMP_THREADS_BIND="nobind"
    )


def wide_enough(folder, tied, kind="qwen2", **settings):
    return save_tiny_model(folder, kind, hidden_size=128, initializer_range=0.1, tie_word_embeddings=tied, **settings)


def gaps_before_and_after_an_update(folder):
    prepare()
    ranks.join()
    settings = Settings(model=folder, sampler="vllm", max_response_tokens=6)
    model, sampler = models.load_model(settings), samplers.create(settings, Codec(settings))
    prompt = [3 + n % 200 for n in range(300)]  # long enough to fill blocks of the prefix cache

    def gap():
        samples = sampler.sample([prompt], 4, 0.6, seed=0)[0]
        assert len({tuple(sample.tokens) for sample in samples}) == 4
        exact = [own_logprobs(model, prompt + tokens, 0.6)[0][-len(tokens) :] for tokens, *_ in samples]
        return (torch.cat(exact) - torch.tensor([x for sample in samples for x in sample.logp])).abs().max().item()

    before = gap()
    for parameter in model.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    stale = gap()
    sampler.sleep()
    sampler.wake((name, parameter.detach()) for name, parameter in model.named_parameters())
    after = gap()
    with pytest.raises(ValueError, match=r"did not get 1 of its weights, such as model\.norm\.weight"):
        sampler.wake((name, weight) for name, weight in model.state_dict().items() if name != "model.norm.weight")
    return before, stale, after


def test_the_engine_follows_the_weights_that_are_pushed(tmp_path):
    [(before, stale, after)] = forked.call(gaps_before_and_after_an_update, wide_enough(tmp_path, tied=True))
    assert before < 1e-3 and stale > 0.5 and after < 1e-3


def greedy_without_and_with_a_stop_text(folder):
    prepare()
    ranks.join()
    settings = Settings(model=folder, sampler="vllm", max_response_tokens=60)
    sampler = samplers.create(settings, codec := Codec(settings))
    prompts = [[n, n + 1] for n in range(3, 60)]
    whole = [samples[0].tokens for samples in sampler.sample(prompts, 1, 0.0, seed=0)]
    [(stop, _)] = collections.Counter(re.findall(r"\w\w", " ".join(map(codec.decode, whole)))).most_common(1)
    codec.stop_texts = [stop, "<tag>"]
    expected = [next((ids[:n] for n in range(1, len(ids)) if codec.ended(ids[:n])), ids) for ids in whole]
    assert {codec.tokenizer.decode(ids[-1]) for ids in expected} >= {"<tag>", stop[-1]}
    return whole, expected, [samples[0].tokens for samples in sampler.sample(prompts, 1, 0.0, seed=0)]


def test_the_engine_ends_a_response_with_the_token_that_completes_a_stop_text_or_is_one(tmp_path):
    tokenizer = AutoTokenizer.from_pretrained(folder := wide_enough(tmp_path, tied=False))
    tokenizer.add_tokens(["<tag>"], special_tokens=True)
    tokenizer.save_pretrained(folder)
    torch.manual_seed(0)
    tiny_model(
        "qwen2", len(tokenizer), hidden_size=128, initializer_range=0.1, tie_word_embeddings=False, pad_token_id=None
    ).save_pretrained(folder)
    [(whole, expected, found)] = forked.call(greedy_without_and_with_a_stop_text, folder)
    assert found == expected != whole


@pytest.mark.parametrize(
    "keys",
    [["rollout_correction=true", "top_p=0.6"], ["vllm_tensor_parallel=2", "lora_rank=4", "top_k=20", "top_p=0.9"]],
    ids=" ".join,
)
def test_two_zero_3_ranks_train_on_its_rollouts(small_run, tmp_path, keys):
    arguments = [f"model={wide_enough(tmp_path / 'model', tied=False)}", f"output_dir={tmp_path / 'run'}", "steps=3"]
    forked.tepo(*small_run, *arguments, "sampler=vllm", "zero_stage=3", *keys, ranks=2, prepare=prepare)
    rows = storage.read_rows(tmp_path / "run/metrics.jsonl")[1:]
    assert len(rows) == 3 and all(row["sampler_gap"] < 1e-3 and row["grad_norm"] > 0 for row in rows)


def prepare_to_discard_weights():
    """As sleep does on a GPU."""
    from tepo_trainer.samplers.vllm import VllmSampler

    prepare()
    VllmSampler.sleep = lambda self: self.engine.apply_model(lambda m: [p.data.zero_() for p in m.parameters()])


@pytest.mark.parametrize("kind", ["mixtral", "glm4_moe"])
def test_experts_and_their_routers_buffers_reach_the_engine(small_run, tmp_path, kind):
    """transformers renames and fuses the experts' weights. GLM's router has a bias that it holds as a buffer."""
    folder = wide_enough(tmp_path / "model", False, kind, head_dim=32, intermediate_size=64, moe_intermediate_size=64)
    weights = load_file(file := f"{folder}/model.safetensors")
    save_file({name: torch.randn_like(w) if "e_score" in name else w for name, w in weights.items()}, file)
    arguments = [f"model={folder}", f"output_dir={tmp_path / 'run'}", "steps=2", "sampler=vllm"]
    forked.tepo(*small_run, *arguments, prepare=prepare_to_discard_weights)
    rows = storage.read_rows(tmp_path / "run/metrics.jsonl")[1:]
    assert len(rows) == 2 and all(row["sampler_gap"] < 1e-3 and row["grad_norm"] > 0 for row in rows)


def test_it_evaluates_alike_on_one_rank_and_across_two(small_run, tmp_path):
    shared_before = set(Path("/dev/shm").glob("*cpushm*"))
    arguments = [
        "eval",
        wide_enough(tmp_path / "model", tied=True),
        small_run[2],
        "sampler=vllm",
        "max_response_tokens=4",
    ]
    found = []
    for span in (1, 2):
        keys = [f"vllm_tensor_parallel={span}", f"output_dir={tmp_path / str(span)}", "limit=19"]
        forked.tepo(*arguments, *keys, ranks=span, prepare=prepare)
        found.append(storage.read_rows(next((tmp_path / f"{span}/responses").iterdir())))
    assert found[0] == found[1] and [bool(row["responses"][0]["tokens"]) for row in found[0]] == [True] * 19
    assert "launch a multiple of 2 ranks" in forked.tepo(*arguments, *keys, status=1)
    assert set(Path("/dev/shm").glob("*cpushm*")) == shared_before  # A file that stayed would stop the next run.
