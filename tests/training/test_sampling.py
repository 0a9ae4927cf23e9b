import collections
import os
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from checks import architectures
from safetensors.torch import load_file
from support.models import own_logprobs, save_tiny_model, tiny_model
from support.rollouts import trunk_passes
from tokenizers import Tokenizer
from tokenizers.models import WordLevel
from tokenizers.processors import TemplateProcessing
from transformers import (
    AutoConfig,
    AutoModelForImageTextToText,
    AutoTokenizer,
    GenerationConfig,
    PreTrainedTokenizerFast,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from tepo_trainer import Problem, models, ranks, samplers
from tepo_trainer.codec import Codec
from tepo_trainer.responses import Responder
from tepo_trainer.rewards import Rewards
from tepo_trainer.samplers import Truncation, decoding, vllm_support, vllm_weights
from tepo_trainer.samplers.vllm import VllmSampler
from tepo_trainer.settings import Settings


def make(model, **keys):
    settings = Settings(model=str(model), sampler="transformers", **keys)
    return samplers.create(settings, Codec(settings))


@pytest.mark.parametrize(
    ("kind", "extra"),
    [("gpt2", {}), ("qwen2", {}), ("gemma2", {"sliding_window": 4}), ("mamba", {}), ("falcon_mamba", {})],
)
def test_samples_have_the_unpadded_models_log_probs_and_stop_at_any_end_token(tmp_path, kind, extra):
    """GPT-2 has dropout and absolute positions. The generation config asks for top-k, and adds many end tokens."""
    save_tiny_model(tmp_path, kind, **extra)
    GenerationConfig(do_sample=True, top_k=2, eos_token_id=list(range(200, 240))).save_pretrained(tmp_path)
    sampler, prompts = make(tmp_path, max_response_tokens=8, sampler_batch_size=20), [[5, 6, 7, 8, 9, 10], [8], [9, 9]]
    ends, lengths = {0, 2, *range(200, 240)}, set()
    for prompt, samples in zip(prompts, sampler.sample(prompts, 12, 0.6, seed=0), strict=True):
        assert len(samples) == 12
        for tokens, logp, _ in samples:
            expected = own_logprobs(sampler.model, prompt + tokens, 0.6)[0][-len(tokens) :]
            assert logp == pytest.approx(expected.tolist(), abs=1e-4)
            assert not ends & set(tokens[:-1]) and (tokens[-1] in ends or len(tokens) == 8)
            lengths.add(len(tokens))
    assert len(lengths) > 3 and 8 in lengths


def test_a_stop_text_ends_a_response_and_what_follows_is_not_graded(tiny):
    sampler = make(tiny, max_response_tokens=40, stop_text="\né")  # which is three tokens
    scripts = [sampler.codec.tokenizer.encode(text * 9) for text in ("Answer: 1\néAnswer: 2", "Answer: 1 é\n")]
    with mock.patch.object(decoding, "draw") as draw:
        draw.side_effect = [
            (torch.tensor([script[n] for script in scripts[n >= 12 :]]), torch.zeros(2 - (n >= 12)), None)
            for n in range(40)
        ]
        samples = sampler.sample([[5]], 2, 1.0, seed=0)
    [group] = Responder(sampler, sampler.codec, Rewards())._scored([Problem("x", "1")], [[5]], samples)
    stopped, other = group.responses
    assert (stopped.tokens, stopped.text, stopped.score, stopped.truncated) == (scripts[0][:12], "Answer: 1", 1, False)
    assert (other.tokens, other.truncated) == (scripts[1][:40], True)


def test_a_model_that_is_not_causal_is_refused(tmp_path):
    with pytest.raises(ValueError, match="depends on the tokens after it"):
        make(save_tiny_model(tmp_path, "bert"))


@pytest.mark.parametrize("marks", ["<s> $A", "$A </s>", "<s> $A </s>", "$A"])
def test_a_prompt_has_one_start_token_and_no_end_token(tmp_path, marks):
    tokenizer = Tokenizer(WordLevel({"<s>": 0, "</s>": 1, "a": 2, "b": 3}, "a"))
    tokenizer.post_processor = TemplateProcessing(marks, special_tokens=[("<s>", 0), ("</s>", 1)])
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, bos_token="<s>", eos_token="</s>").save_pretrained(tmp_path)
    tiny_model("llama").config.save_pretrained(tmp_path)
    found = Codec(Settings(model=str(tmp_path))).encode([Problem("b", ""), Problem("<s>b", "")])
    assert found == [[0, 3] if "<s>" in marks else [3], [0, 3]]


def test_tokens_are_drawn_from_the_whole_softmax(tiny):
    sampler, draws = make(tiny, max_response_tokens=1, sampler_batch_size=10_000), 20_000
    counts = collections.Counter(sample.tokens[0] for sample in sampler.sample([[5]], draws, 0.8, seed=0)[0])
    logits = sampler.model(torch.tensor([[5]], device=sampler.model.device)).logits[0, 0].cpu()
    expected = draws * (logits / 0.8).softmax(0)
    chi_square = ((torch.tensor([counts[token] for token in range(257)]) - expected) ** 2 / expected).sum()
    assert chi_square < 350  # 256 degrees of freedom
    assert sampler.sample([[5]], 1, 0, seed=0)[0][0].tokens == [logits.argmax()]


def test_a_response_ends_with_the_models_context(tmp_path):
    sampler = make(save_tiny_model(tmp_path, "gpt2", max_position_embeddings=8), max_response_tokens=6)
    assert [len(samples[0].tokens) for samples in sampler.sample([[5] * 7, [5]], 1, 1.0, seed=0)] == [1, 6]


def test_chat_templates_get_the_messages_and_the_prompt_template(tmp_path):
    tokenizer = AutoTokenizer.from_pretrained(save_tiny_model(tmp_path))
    settings = Settings(model=str(tmp_path), chat_template=True, prompt_template=r"{prompt} \boxed{}")
    with pytest.raises(ValueError, match="has none"):
        Codec(settings)
    tokenizer.chat_template = (
        "{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}{{ '>' if add_generation_prompt }}"
    )
    tokenizer.save_pretrained(tmp_path)
    messages = [{"role": "system", "content": "s"}, {"role": "user", "content": "u"}]
    prompts = Codec(settings).encode([Problem("{x}", ""), Problem("s\n\nu", "", messages)])
    assert tokenizer.batch_decode(prompts) == [r"[user]{x} \boxed{}>", r"[system]s[user]u \boxed{}>"]

    prefix = "[{role: system, content: S}, {role: user, content: q}, {role: assistant, content: a}]"
    settings = Settings(model=str(tmp_path), chat_template=True, prompt_template="{prompt}?", chat_prefix=prefix)
    prompts = Codec(settings).encode([Problem("x", ""), Problem("s\n\nu", "", messages)])
    example = "[user]q?[assistant]a"
    assert tokenizer.batch_decode(prompts) == [f"[system]S{example}[user]x?>", f"[system]s{example}[user]u?>"]
    assert messages[-1]["content"] == "u"

    tokenizer.chat_template = "{{ raise_exception('No system role.') }}"
    tokenizer.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="refuses the roles system, user, assistant, user: No system role"):
        Codec(settings).encode([Problem("x", "")])


def test_a_models_own_code_runs_only_when_asked_for(tmp_path):
    save_tiny_model(tmp_path)
    (tmp_path / "own.py").write_text("raise ZeroDivisionError")
    (tmp_path / "config.json").write_text('{"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}')
    with pytest.raises(ValueError, match="set trust_remote_code=true"):
        make(tmp_path)
    with pytest.raises(ZeroDivisionError):
        make(tmp_path, trust_remote_code=True)


def test_the_text_part_of_a_multimodal_model_goes_to_vllm_by_its_checkpoints_names(tmp_path):
    config = architectures.shrunk(AutoConfig.for_model("qwen3_5"))
    config["vision_config"]["depth"] = 1
    AutoModelForImageTextToText.from_config(AutoConfig.for_model("qwen3_5", **config)).save_pretrained(tmp_path)
    model, saved = models.load_model(Settings(model=str(tmp_path))), load_file(tmp_path / "model.safetensors")
    found = dict(vllm_weights.as_in_a_checkpoint(model, model.state_dict().items()))
    assert set(found) != set(model.state_dict())
    torch.testing.assert_close(found, {name: weight for name, weight in saved.items() if "visual" not in name})


@pytest.mark.parametrize(("top_p", "top_k"), [(0.3, None), (0.99, None), (None, 5), (0.7, 9), (None, 999)])
def test_top_p_and_top_k_cut_as_transformers_does_and_give_the_support(tiny, top_p, top_k):
    settings = Settings(
        model=tiny, sampler="transformers", max_response_tokens=1, sampler_batch_size=4000, top_p=top_p, top_k=top_k
    )
    model = models.load_model(settings)
    samples = samplers.create(settings, Codec(settings), model).sample([[5]], 4000, 0.8, seed=0)[0]
    logits = model(torch.tensor([[5]])).logits[0].detach() / 0.8
    expected = TopPLogitsWarper(top_p or 1.0)(None, TopKLogitsWarper(top_k or 257)(None, logits))[0].log_softmax(0)
    assert {tuple(sorted(s.support[0])) for s in samples} == {tuple(expected.isfinite().nonzero()[:, 0].tolist())}
    tokens = torch.tensor([s.tokens[0] for s in samples])
    assert [s.logp[0] for s in samples] == pytest.approx(expected[tokens].tolist(), abs=1e-5)
    assert (tokens.bincount(minlength=257) / 4000 - expected.exp()).abs().max() < 0.025
    assert make(tiny, top_p=top_p, top_k=top_k, max_response_tokens=1).sample([[5]], 1, 1.0, 0)[0][0].support is None


@pytest.mark.parametrize(
    ("kind", "ends", "read"),
    [
        ("qwen2", (1, 4, 2), 40 + 3 * 4),
        ("gpt2", (1, 50, 2), 40 + 3 * 50),
        ("gemma3_text", (2, 2, 2), 40 + 3 * 2),
        ("gemma3_text", (1, 4, 2), None),
    ],
)
def test_what_prompts_start_with_is_read_once(tmp_path, kind, ends, read):
    """A window's cache cannot be shifted, so it shares only among prompts of one length."""
    sampler = make(save_tiny_model(tmp_path, kind), max_response_tokens=3)
    prompts = [[*range(10, 50), *[60 + n] * length] for n, length in enumerate(ends)]
    with trunk_passes(sampler.model) as passes:
        found = sampler.sample(prompts, 2, 1.0, seed=0)
    assert read is None or passes[0][0] + passes[1][0] == read
    for prompt, samples in zip(prompts, found, strict=True):
        for tokens, logp, _ in samples:
            assert logp == pytest.approx(
                own_logprobs(sampler.model, prompt + tokens)[0][-len(tokens) :].tolist(), abs=1e-4
            )


@pytest.mark.parametrize("kind", ["qwen2", "gemma3_text", "lfm2"])
def test_responses_run_as_one_until_they_differ(tmp_path, kind):
    sampler = make(save_tiny_model(tmp_path, kind), max_response_tokens=6)
    sampler.truncation, prompts = Truncation(top_k=2, keep_support=True), [[5, 6, 7], [8, 9, 10]]
    with trunk_passes(sampler.model) as passes:
        found = sampler.sample(prompts, 8, 1.0, seed=0)
    rows = [(prompt, *sample) for prompt, samples in zip(prompts, found, strict=True) for sample in samples]
    distinct = [len({(*prompt, *tokens[:n]) for prompt, tokens, *_ in rows if len(tokens) > n}) for n in range(1, 6)]
    assert [one[0] for one in passes[1:]] == distinct and distinct[0] < distinct[2] < len(rows)
    for prompt, tokens, logp, support in rows:
        logits = sampler.model(torch.tensor([prompt + tokens])).logits[0, len(prompt) - 1 : -1].detach()
        assert [sorted(ids) for ids in support] == logits.topk(2).indices.sort().values.tolist()
        expected = logits[range(len(tokens)), tokens] - logits.topk(2).values.logsumexp(1)
        assert logp == pytest.approx(expected.tolist(), abs=1e-4)


def test_an_engine_that_returns_masks_is_asked_within_its_limits():
    """Only vLLM's second model runner does, which needs a GPU. It refuses a temperature or a top_k of 0."""
    create = mock.Mock(**{"return_value.llm_engine.model_config.get_vocab_size.return_value": 300})
    _, nucleus = vllm_support.start(create, Truncation(top_p=0.9))
    create.assert_called_once_with(return_sampling_mask=True)
    assert nucleus.options(0.7) == {"temperature": 0.7, "top_p": 0.9, "top_k": 300, "logprobs": 0}
    assert nucleus.options(0.0) == {"temperature": 1.0, "top_k": 1, "logprobs": 0}
    output = SimpleNamespace(
        token_ids=[7], logprobs=[{7: SimpleNamespace(logprob=-0.5)}], sampling_mask=SimpleNamespace(token_ids=[[3, 7]])
    )
    tokens, logp, [support] = nucleus.sample(output, 0.7)
    assert (tokens, logp, support.tolist()) == ([7], [-0.5], [3, 7])


@pytest.mark.parametrize("has_the_option", [False, True])
def test_on_a_gpu_vllm_never_gets_the_cache_that_caps_the_allocator(tiny, monkeypatch, has_the_option):
    arguments = SimpleNamespace(**{"enable_extensible_kv_cache": None} if has_the_option else {})
    monkeypatch.setitem(sys.modules, "vllm", SimpleNamespace(LLM=(create := mock.Mock()), EngineArgs=arguments))
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(ranks, "device", lambda: torch.device("cuda"))
    monkeypatch.setattr(ranks, "rank", lambda: 0)
    VllmSampler(settings := Settings(model=tiny), Codec(settings), None)

    options = create.call_args.kwargs
    assert options["enable_sleep_mode"]
    assert options.get("enable_extensible_kv_cache", "absent") == (False if has_the_option else "absent")


def test_too_little_room_for_adams_state_beside_vllm_names_the_share(tiny, monkeypatch):
    sampler = object.__new__(VllmSampler)
    sampler.on_gpu, sampler.codec = True, Codec(Settings(model=tiny, vllm_memory_share=0.6))
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda: (10 << 30, 80 << 30))
    monkeypatch.setattr(ranks, "gather", lambda own: [own])
    sampler.check_room(10 << 30)
    with pytest.raises(ValueError, match=r"8\.0 GiB more.*vllm_memory_share from 0\.6 to under 0\.50"):
        sampler.check_room(18 << 30)


def test_the_sampler_keeps_cudnn_out():
    decoder, allowed = decoding.choose(tiny_model(), torch.device("cpu")), []
    real = torch.nn.functional.scaled_dot_product_attention

    def spy(*args, **kwargs):
        allowed.append(torch.backends.cuda.cudnn_sdp_enabled())
        return real(*args, **kwargs)

    with mock.patch.object(torch.nn.functional, "scaled_dot_product_attention", spy):
        decoder([decoding.Request([5, 6], 2, 3)], lambda _: False, 1.0, torch.Generator())
    assert allowed == [False] * 6 and torch.backends.cuda.cudnn_sdp_enabled()
