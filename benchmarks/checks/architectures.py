"""Builds every causal architecture of transformers tiny, and checks the loss's gradient and the sampler on each."""

import argparse
import collections
import contextlib
import warnings
from typing import Any
from unittest import mock

import torch
import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from tepo_kernels import trunk
from tepo_kernels.integrations.transformers import causal_lm_parts, causal_lm_tepo_loss

KINDS = list(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES)
MAX_PARAMETERS = 20_000_000
TOLERANCE = 1e-4  # for the relative error of a gradient, and for the error of a log-prob
SMALL = {
    "vocab_size unpadded_vocab_size vocab_size_per_layer_input": 128,
    "hidden_size d_model n_embd dim emb_dim embed_dim embedding_size word_embed_proj_dim lru_width": 32,
    "intermediate_size ffn_dim decoder_ffn_dim encoder_ffn_dim n_inner d_ff d_inner dff ffn_hidden_size": 32,
    "moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size intermediate_size_mlp": 16,
    "num_attention_heads n_head n_heads num_heads decoder_attention_heads encoder_attention_heads": 4,
    "num_key_value_heads num_experts num_local_experts n_routed_experts moe_num_experts linear_num_value_heads": 4,
    "head_dim qk_rope_head_dim qk_nope_head_dim v_head_dim kv_lora_rank q_lora_rank hidden_size_per_layer_input": 8,
    "linear_key_head_dim linear_value_head_dim mamba_d_state mamba_chunk_size chunk_size global_head_dim": 8,
    "num_hidden_layers n_layer n_layers num_layers decoder_layers encoder_layers linear_num_key_heads": 4,
    "sliding_window attention_chunk_size rotary_dim mamba_n_heads": 4,
    "num_experts_per_tok moe_k moe_topk attn_layer_period": 2,
    "n_group topk_group first_k_dense_replace attn_layer_offset": 1,
    "num_kv_shared_layers": 0,
}
# A prompt, a response and an advantage: two groups and a row with no advantage. Each is longer than a window.
ROWS = [
    ([5, 6, 7, 8, 9], [11, 12, 13], 1.0),
    ([21, 22], [23, 24, 25, 26, 27], -0.5),
    ([5, 6, 7, 8, 9], [14, 15], -1.0),
    ([21, 22], [28, 29, 30, 31], 0.7),
    ([41], [42], 0.0),
]


def shrunk(config: Any) -> dict[str, Any]:
    """Returns the arguments for a tiny twin of a config."""
    values = config.to_dict()
    found: dict[str, Any] = {name: size for names, size in SMALL.items() for name in names.split() if name in values}
    found = {name: size for name, size in found.items() if isinstance(values[name], int)}
    found |= {name: 1 for name in ("pad_token_id", "bos_token_id", "eos_token_id") if values.get(name) is not None}
    found |= {name: on for name, on in {"is_decoder": True, "initializer_range": 0.1}.items() if name in values}
    for name in ("layer_types", "mlp_layer_types", "layers_block_type"):
        if isinstance(values.get(name), list):  # some of each kind
            found[name] = (list(dict.fromkeys(values[name])) * 4)[:4]
    parts = {name: getattr(config, name, None) for name in config.sub_configs}
    return found | {name: {"model_type": part.model_type, **shrunk(part)} for name, part in parts.items() if part}


def build(kind: str) -> Any:
    """Returns None if it does not build and run at these sizes."""
    with contextlib.suppress(Exception):
        config = transformers.AutoConfig.for_model(kind, **shrunk(transformers.AutoConfig.for_model(kind)))
        with torch.device("meta"):
            if transformers.AutoModelForCausalLM.from_config(config).num_parameters() > MAX_PARAMETERS:
                return None
        torch.manual_seed(0)
        model = transformers.AutoModelForCausalLM.from_config(config).eval()
        if gradient(model, _own_loss(model)).isfinite().all():
            return model
    return None


def _own_logprobs(model: Any, prompt: list[int], response: list[int]) -> torch.Tensor:
    ids = torch.tensor([prompt + response])
    logits = model(ids, attention_mask=torch.ones_like(ids), use_cache=False).logits[0, len(prompt) - 1 : -1]
    return logits.float().log_softmax(-1)[range(len(response)), response]


def _own_loss(model: Any) -> torch.Tensor:
    return -sum(adv * _own_logprobs(model, prompt, response).sum() for prompt, response, adv in ROWS)


def gradient(model: Any, loss: torch.Tensor) -> torch.Tensor:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.cat([grad.flatten() for grad in torch.autograd.grad(loss, trained, materialize_grads=True)])


def is_exact_in_parts(
    model: Any, expected: torch.Tensor, adv: torch.Tensor, *batch: torch.Tensor, **options: Any
) -> bool:
    """Gives each row a part of its own, so that all but one row of a group borrow their prompt."""
    parts = causal_lm_parts(model, *batch, max_tokens=1, **options)
    found = sum(gradient(model, part.tepo_loss(None, adv, num_tokens=1)) for part in parts)
    return bool((found - expected).norm() < TOLERANCE * expected.norm())


def is_causal(model: Any) -> bool:
    with torch.no_grad():
        short, long = (_own_logprobs(model, [5, 6], response)[:2] for response in ([7, 8], [7, 8, 9, 10, 11]))
    return bool((short - long).abs().max() < 1e-4)


def check_loss(model: Any) -> str:
    ids = torch.tensor([[0] * (5 - len(p)) + p + r + [0] * (5 - len(r)) for p, r, _ in ROWS])
    adv = torch.tensor([row[2] for row in ROWS])
    mask = ids[:, 5:] > 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loss = causal_lm_tepo_loss(model, ids, None, adv, mask, attention_mask=(ids > 0).long(), num_tokens=1)
    found = gradient(model, loss)
    expected = gradient(model, _own_loss(model))
    said = [part for part in ("head", "trunk") if any(f"The {part} cannot" in str(w.message) for w in caught)]
    if not (found - expected).norm() < TOLERANCE * expected.norm():
        return "warned; not causal" if said and not is_causal(model) else "WRONG"
    prepared = trunk.prepare(model, ids.device)
    mode = prepared.mode
    if mode is trunk.Mode.FLAT and not is_exact_in_parts(model, expected, adv, ids, mask, attention_mask=ids > 0):
        return "WRONG"
    reason = "" if mode.shares_prefixes else f" ({prepared.reason})"
    if mode is trunk.Mode.FLAT and prepared.keeping is None:
        reason = " (it keeps no prefix)"
    return f"exact; {'own' if 'head' in said else 'fused'} head, {mode.name.lower()} trunk{reason}"


def _draw_one_of_two(logits: torch.Tensor, _: float, generator: torch.Generator, __: None) -> tuple[Any, ...]:
    """So that a prompt's responses stay alike for a while, and part at different steps."""
    tokens = torch.randint(50, 52, logits.shape[:1], generator=generator)
    return tokens, logits.float().log_softmax(-1)[range(len(tokens)), tokens], None


@torch.no_grad()
def check_sampler(model: Any) -> str:
    from tepo_trainer.errors import UserError  # The check of the loss needs no trainer.
    from tepo_trainer.samplers import decoding

    try:
        decoder = decoding.choose(model, torch.device("cpu"))
    except UserError:
        return "WRONG" if is_causal(model) else "refused; not causal"
    prompts = [[5, 6, 7, 8, 9, 10], [21, 22] if decoder.pads else [21, 22, 23, 24, 25, 26]]
    prompts = [[40 + n % 7 for n in range(decoding.WORTH_A_PASS)] + prompt for prompt in prompts]
    requests = [decoding.Request(prompt, 3, room) for prompt, room in zip(prompts, (3, 7), strict=True)]
    with mock.patch.object(decoding, "draw", _draw_one_of_two):
        samples = decoder(requests, lambda _: False, 1.0, torch.Generator().manual_seed(0))
    for prompt, (tokens, logp, _) in zip([prompts[0]] * 3 + [prompts[1]] * 3, samples, strict=True):
        if not (_own_logprobs(model, prompt, tokens) - torch.tensor(logp)).abs().max() < TOLERANCE:
            # Without a cache, the sampler is the model's own pass on each prefix, and it has warned.
            return "WRONG" if decoder.cached or is_causal(model) else "warned; not causal"
    return f"exact; {'with' if decoder.cached else 'without'} a cache"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    transformers.logging.set_verbosity_error()
    warnings.simplefilter("ignore")
    counts: collections.Counter[str] = collections.Counter()
    for kind in parser.parse_args().kinds:
        outcomes = ["does not build tiny"]
        model = build(kind)
        if model is not None:
            outcomes = [f"loss: {check_loss(model)}", f"sampler: {check_sampler(model)}"]
        print(f"{kind:32}{'; '.join(outcomes)}", flush=True)
        counts.update(outcomes)
    print(*(f"{count:4}  {outcome}" for outcome, count in sorted(counts.items())), sep="\n")
