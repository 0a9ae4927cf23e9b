"""Tiny models of real architectures, and the log-probs that their own logits give."""

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from tepo_kernels import reference

DISTILGPT2 = "distilbert/distilgpt2"
HEADS = {
    "qwen2": {},
    "llama": {"tie_word_embeddings": True},
    "gemma2": {"final_logit_softcapping": 2.0, "head_dim": 8},
    "cohere": {"logit_scale": 0.25},
    "granite": {"logits_scaling": 3.0},
    "phi": {},
    "mpt": {"logit_scale": "inv_sqrt_d_model"},
}
_EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 16}
_DELTA_RULE = {
    "layer_types": ["linear_attention", "full_attention"],
    **dict.fromkeys(["head_dim", "linear_key_head_dim", "linear_value_head_dim"], 8),
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
}
_MAMBA2 = {"mamba_n_heads": 8, "mamba_d_state": 8, "mamba_n_groups": 2, "mamba_chunk_size": 4}
SETTINGS = HEADS | {
    "opt": {"ffn_dim": 48, "word_embed_proj_dim": 32, "init_std": 0.2, "dropout": 0.3},
    "qwen3": {"head_dim": 8},
    "qwen3_moe": {"num_experts": 4, "head_dim": 8, **_EXPERTS},
    "gemma3_text": {"head_dim": 8, "sliding_window": 4, "layer_types": ["sliding_attention", "full_attention"]},
    "gemma4_text": {
        "num_hidden_layers": 4,
        "num_kv_shared_layers": 2,
        "layer_types": ["sliding_attention", "full_attention"] * 2,
        "sliding_window": 4,
        "vocab_size_per_layer_input": 97,
        **dict.fromkeys(["head_dim", "global_head_dim", "hidden_size_per_layer_input"], 8),
    },
    "zamba2": {
        "layers_block_type": ["mamba", "hybrid"],
        "num_key_value_heads": 4,
        **{"n_mamba_heads": 8, "mamba_d_state": 8, "chunk_size": 4, "adapter_rank": 2},
    },
    "lfm2": {"layer_types": ["conv", "full_attention"]},
    "qwen3_5_text": _DELTA_RULE,
    "qwen3_5_moe_text": _DELTA_RULE | _EXPERTS | {"num_experts": 2, "shared_expert_intermediate_size": 16},
    "qwen3_next": _DELTA_RULE | _EXPERTS | {"num_experts": 2, "shared_expert_intermediate_size": 16},
    "kimi_linear": {
        "layer_types": ["linear_attention", "full_attention"],
        "mlp_layer_types": ["dense", "dense"],
        **dict.fromkeys(["linear_head_dim", "kv_lora_rank", "qk_rope_head_dim", "qk_nope_head_dim", "v_head_dim"], 8),
        **dict.fromkeys(["linear_num_heads", "num_key_value_heads"], 4),
    },
    "nemotron_h": {
        "layers_block_type": ["linear_attention", "full_attention", "mlp"],
        "num_hidden_layers": 3,
        **dict.fromkeys(["head_dim", "ssm_state_size", "mamba_head_dim"], 8),
        **{"mamba_num_heads": 8, "n_groups": 2, "chunk_size": 4},
    },
    "bamba": _MAMBA2 | {"attn_layer_indices": [1]},
    "falcon_h1": _MAMBA2 | {"mamba_d_ssm": 32},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 1, "num_experts_per_tok": 1},
    "gpt_oss": {"head_dim": 8, "sliding_window": 4, "num_local_experts": 4, "num_experts_per_tok": 2},
    "mixtral": {"num_local_experts": 4, "num_experts_per_tok": 2},
    "glm4_moe": {"n_routed_experts": 4, "first_k_dense_replace": 1, **_EXPERTS},
}

# The frequencies of these rotary embeddings change for rows of more than 8 tokens.
LENGTH_DEPENDENT = {
    "LongRoPE": (
        "phi3",
        {"original_max_position_embeddings": 8, "max_position_embeddings": 128},
        {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [4.0] * 4},
    ),
    "dynamic NTK": ("llama", {"max_position_embeddings": 8}, {"rope_type": "dynamic", "factor": 8.0}),
}


def tiny_model(kind="qwen2", vocab=97, **settings):
    if kind in LENGTH_DEPENDENT:
        kind, lengths, rope = LENGTH_DEPENDENT[kind]
        settings = {**lengths, "rope_parameters": dict(rope), **settings}
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "initializer_range": 0.2}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 2}
    tokens = {"vocab_size": vocab, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
    config = AutoConfig.for_model(kind, **{**sizes, **heads, **tokens, **SETTINGS.get(kind, {}), **settings})
    model = AutoModelForCausalLM.from_config(config).eval()
    if (bias := model.get_output_embeddings().bias) is not None:
        torch.nn.init.normal_(bias)
    return model


def own_logprobs(model, ids, temperature=1.0):
    """For one unpadded sequence: the log-prob and entropy of every token but the first."""
    ids = torch.as_tensor(ids)[None]
    there = ids.to(next(model.parameters()).device)
    if any(vars(module).get("rope_type") == "dynamic" for module in model.modules()):
        model(there[:, :1])  # It remembers the longest row that it has seen, until it sees a short one.
    logits = model(there, attention_mask=torch.ones_like(there)).logits[:, :-1].float().cpu()
    logp, entropy = reference.token_logprobs(logits, ids[:, 1:], torch.ones_like(ids[:, 1:]), temperature=temperature)
    return logp[0], entropy[0]


def gradients(model, loss):
    return torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss, [p for p in model.parameters() if p.requires_grad])]
    )


def save_tiny_model(folder, kind="qwen2", **settings):
    """With a tokenizer of bytes, whose token 0 both pads and ends."""
    tokenizer = pytest.importorskip("tepo_trainer.models", reason="needs the trainer").byte_tokenizer()
    torch.manual_seed(0)
    tiny_model(kind, len(tokenizer), **{"pad_token_id": None, **settings}).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)
