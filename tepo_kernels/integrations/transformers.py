"""These functions take a transformers causal language model, and run it without padding, repeats or logits."""

from collections.abc import Mapping
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from .. import trunk
from .._head.options import DEFAULT_MAX_LOGITS_BYTES
from .._op import keywords, shapes
from .._op.stats import TepoStats
from .._op.support import SupportLike

__all__ = [
    "causal_lm_logprobs",
    "causal_lm_logprobs_at",
    "causal_lm_microbatches",
    "causal_lm_tepo_loss",
    "model_inputs_of_rows",
]


def _scorer(model: nn.Module, batch: trunk.Batch, pack: bool, max_layer_tokens: int | None) -> trunk.Scorer:
    prepared = trunk.prepare(model, batch.device, pack=pack)
    trunk.refuse_media_placeholders(prepared, batch)
    return trunk.Scorer(prepared, batch, max_layer_tokens=max_layer_tokens)


@overload
def causal_lm_logprobs(
    model: nn.Module,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.CausalLmLogprobs],
) -> Tensor: ...
@overload
def causal_lm_logprobs(
    model: nn.Module,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.CausalLmLogprobs],
) -> tuple[Tensor, Tensor]: ...
@overload
def causal_lm_logprobs(
    model: nn.Module,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.CausalLmLogprobs],
) -> Tensor | tuple[Tensor, Tensor]: ...
def causal_lm_logprobs(
    model: nn.Module,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    attention_mask: Tensor | None = None,
    position_ids: Tensor | None = None,
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
    temperature: float = 1.0,
    return_entropy: bool = False,
    backend: str | None = None,
    pack: bool = True,
    fp32_logits: bool = False,
    support: SupportLike | None = None,
    model_inputs: Mapping[str, Any] | None = None,
    max_layer_tokens: int | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns each response token's log-prob, or `(logp, entropy)`, shaped like the mask and 0 where it is 0.

    Both are differentiable, so any loss can be built on them. The arguments are those of `causal_lm_tepo_loss`.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask, position_ids, support)
    batch.read_media(trunk.config_of(model), model_inputs)
    options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
    logp, entropy = trunk.logprobs(_scorer(model, batch, pack, max_layer_tokens), options, return_entropy)
    return logp if entropy is None else (logp, entropy)


@overload
def causal_lm_logprobs_at(
    model: nn.Module,
    input_ids: Tensor,
    ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.CausalLmLogprobsAt],
) -> Tensor: ...
@overload
def causal_lm_logprobs_at(
    model: nn.Module,
    input_ids: Tensor,
    ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.CausalLmLogprobsAt],
) -> tuple[Tensor, Tensor]: ...
@overload
def causal_lm_logprobs_at(
    model: nn.Module,
    input_ids: Tensor,
    ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.CausalLmLogprobsAt],
) -> Tensor | tuple[Tensor, Tensor]: ...
def causal_lm_logprobs_at(
    model: nn.Module,
    input_ids: Tensor,
    ids: Tensor,
    response_mask: Tensor,
    *,
    attention_mask: Tensor | None = None,
    position_ids: Tensor | None = None,
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
    temperature: float = 1.0,
    return_entropy: bool = False,
    backend: str | None = None,
    pack: bool = True,
    fp32_logits: bool = False,
    model_inputs: Mapping[str, Any] | None = None,
    max_layer_tokens: int | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns the log-probs of K ids in the place of each response token, or those and the entropy.

    `ids` is shaped like `response_mask` plus one axis, with -1 for none. `ids[b, t]` are alternatives to the token that
    `response_mask[b, t]` marks, so nothing is shifted. The log-probs have the same shape, are normalised over the whole
    vocabulary, and are 0 at -1 and under the mask. The other arguments are those of `causal_lm_tepo_loss`.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask, position_ids)
    batch.read_media(trunk.config_of(model), model_inputs)
    options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
    logp, entropy = trunk.logprobs_at(_scorer(model, batch, pack, max_layer_tokens), options, ids, return_entropy)
    return logp if entropy is None else (logp, entropy)


@overload
def causal_lm_tepo_loss(
    model: nn.Module,
    input_ids: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    response_mask: Tensor,
    *,
    return_stats: Literal[False] = False,
    **options: Unpack[keywords.CausalLmTepoLoss],
) -> Tensor: ...
@overload
def causal_lm_tepo_loss(
    model: nn.Module,
    input_ids: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    response_mask: Tensor,
    *,
    return_stats: Literal[True],
    **options: Unpack[keywords.CausalLmTepoLoss],
) -> tuple[Tensor, TepoStats]: ...
@overload
def causal_lm_tepo_loss(
    model: nn.Module,
    input_ids: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    response_mask: Tensor,
    *,
    return_stats: bool,
    **options: Unpack[keywords.CausalLmTepoLoss],
) -> Tensor | tuple[Tensor, TepoStats]: ...
def causal_lm_tepo_loss(
    model: nn.Module,
    input_ids: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    response_mask: Tensor,
    *,
    attention_mask: Tensor | None = None,
    position_ids: Tensor | None = None,
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
    eps: float = 0.2,
    eps_high: float | None = None,
    temperature: float = 1.0,
    num_tokens: float | Tensor | None = None,
    return_stats: bool = False,
    backend: str | None = None,
    pack: bool = True,
    fp32_logits: bool = False,
    support: SupportLike | None = None,
    model_inputs: Mapping[str, Any] | None = None,
    max_layer_tokens: int | None = None,
) -> Tensor | tuple[Tensor, TepoStats]:
    """Returns the TEPO loss of a model, as `linear_tepo_loss` does for hidden states and a head.

    Args:
        model: A causal language model, bare or inside PEFT, DDP, FSDP or a DeepSpeed engine. If its head is more than
            a matrix, a bias, a scale and a softcap, its own logits are used, with a warning.
        input_ids: [B,L] prompts and responses.
        response_mask: [B,L], or [B,T] for the last T tokens: 1 on the tokens to train. `old_logp`, a per-token `adv`
            and the stats line up with it, and so with the tokens themselves. Do not shift anything.
        attention_mask: [B,L], 0 on padding.
        position_ids: By default they count the attended tokens.
        pack: The trunk runs each distinct prefix once, and no row whose advantage is all zero. A model that would
            not stay exact keeps its rows apart, with a warning. False runs the batch as it is.
        fp32_logits: A 16-bit head gives fp32 logits, which are never rounded. It needs the fused head.
        support: As in `tepo_loss`. It lines up with `response_mask`.
        model_inputs: The processor's other outputs for the whole batch, such as `pixel_values`, just as the model would
            take them. Equal images behind equal prefixes are encoded once.
        max_layer_tokens: With gradient checkpointing, a layer runs at most this many tokens at once, so that its
            backward holds the activations of no more. By default it follows the model's width and the GPU's memory.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask, position_ids, support)
    batch.read_media(trunk.config_of(model), model_inputs)
    scorer = _scorer(model, batch, pack, max_layer_tokens)
    options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
    inputs = trunk.TepoInputs(old_logp, adv, num_tokens, eps, eps_high)
    if return_stats:
        return trunk.tepo_loss_and_stats(scorer, options, inputs)
    return trunk.tepo_loss(scorer, options, inputs)


def causal_lm_microbatches(
    model: nn.Module,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    max_tokens: int,
    attention_mask: Tensor | None = None,
    adv: Tensor | None = None,
    group: Any = None,
    model_inputs: Mapping[str, Any] | None = None,
) -> list[Tensor]:
    """Cuts the rows of an optimiser step into micro-batches, and keeps rows with a common prefix together.

    Args:
        model: The model as you will pass it to the other functions. How it can be packed decides what a row costs.
        input_ids: [B,L] prompts and responses. They and the masks may still be on the CPU.
        response_mask: [B,L], or [B,T] for the last T tokens: 1 on the tokens to train.
        max_tokens: A micro-batch runs at most this many tokens, unless it is one row that is longer. Padding does not
            count, and a shared prefix counts once.
        attention_mask: [B,L], 0 on padding.
        adv: [B], [B,1] or [B,T] advantages. Rows whose advantage is zero are then left out. Do not pass them if your
            loss has a KL or an entropy term, since those rows then have a gradient too.
        group: A process group, such as `torch.distributed.group.WORLD`. All its ranks then get equally many
            micro-batches. A rank that is short of rows gets empty ones, which the other functions accept.
        model_inputs: As in `causal_lm_tepo_loss`. `model_inputs_of_rows` then gives those of each micro-batch.

    Returns:
        One tensor of row indices, on the CPU, for each micro-batch.
    """
    if shapes.number("max_tokens", max_tokens) < 1:
        raise ValueError(f"max_tokens is {max_tokens}, but must be at least 1.")
    batch = trunk.Batch(input_ids, response_mask, attention_mask)
    batch.read_media(trunk.config_of(model), model_inputs)
    _refuse_what_cannot_be_split(batch.media)
    has_advantage = batch.all_rows if adv is None else batch.rows_with_an_advantage(adv)

    device = next(model.parameters()).device if input_ids.is_cpu else input_ids.device
    ranks = trunk.Ranks([] if group is None else [group], device)
    parts = trunk.microbatches_of(model, batch, has_advantage, max_tokens, ranks)
    return [torch.tensor(sorted(part), dtype=torch.long, device="cpu") for part in parts if part or group is not None]


def model_inputs_of_rows(
    model: nn.Module, input_ids: Tensor, model_inputs: Mapping[str, Any] | None, rows: Tensor
) -> dict[str, Tensor]:
    """Returns the `model_inputs` that go with `input_ids[rows]`, given those of the whole batch.

    Indexing would not do, since `pixel_values` has an entry for each image or patch, and not for each row.
    """
    media = trunk.read_media_once(trunk.config_of(model), input_ids, model_inputs)
    _refuse_what_cannot_be_split(media)
    indices = torch.arange(len(input_ids), device="cpu")[torch.as_tensor(rows).cpu()].tolist()
    return {} if media is None else media.take(indices).all_inputs(input_ids.device)


def _refuse_what_cannot_be_split(media: trunk.Media | None) -> None:
    if media is not None and media.reason:
        raise ValueError(
            f"model_inputs cannot be cut into micro-batches, since {media.reason}. Run the processor on each "
            "micro-batch's rows instead."
        )
