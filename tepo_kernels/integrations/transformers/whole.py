"""Each of these functions runs one batch through a causal language model."""

from collections.abc import Mapping
from typing import Any, Literal, overload

from torch import Tensor, nn
from typing_extensions import Unpack

from ... import trunk
from ..._head.options import DEFAULT_MAX_LOGITS_BYTES
from ..._op import keywords
from ..._op.divergence.comparison import KindName
from ..._op.stats import TepoStats
from ..._op.support import SupportLike


def scorer_for(
    model: nn.Module,
    batch: trunk.Batch,
    pack: bool,
    max_layer_tokens: int | None,
    sequences: trunk.SequenceGroup | None,
    stop: trunk.Stop | None = None,
) -> trunk.Scorer:
    prepared = trunk.prepare(model, batch.device, pack=pack)
    trunk.refuse_media_placeholders(prepared, batch)
    return trunk.Scorer(prepared, batch, max_layer_tokens=max_layer_tokens, stop=stop, sequences=sequences)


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
    sequence_group: Any = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns each response token's log-prob, or `(logp, entropy)`, shaped like the mask and 0 where it is 0.

    Both are differentiable, so any loss can be built on them. The arguments are those of `causal_lm_tepo_loss`.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask, position_ids, support)
    batch.read_media(trunk.config_of(model), model_inputs)
    options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
    scorer = scorer_for(model, batch, pack, max_layer_tokens, trunk.SequenceGroup.of(sequence_group))
    logp, entropy = trunk.logprobs(scorer, options, return_entropy)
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
    sequence_group: Any = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns the log-probs of K ids in the place of each response token, or those and the entropy.

    `ids` is shaped like `response_mask` plus one axis, with -1 for none. `ids[b, t]` are alternatives to the token that
    `response_mask[b, t]` marks, so nothing is shifted. The log-probs have the same shape, are normalised over the whole
    vocabulary, and are 0 at -1 and under the mask. The other arguments are those of `causal_lm_tepo_loss`.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask, position_ids)
    batch.read_media(trunk.config_of(model), model_inputs)
    options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
    scorer = scorer_for(model, batch, pack, max_layer_tokens, trunk.SequenceGroup.of(sequence_group))
    logp, entropy = trunk.logprobs_at(scorer, options, ids, return_entropy)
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
    sequence_group: Any = None,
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
        sequence_group: A process group whose ranks all pass the same batch. Each runs an equal slice of the flat row,
            and gets the whole result. A rank's gradient is its share, so the ranks' gradients must be summed.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask, position_ids, support)
    batch.read_media(trunk.config_of(model), model_inputs)
    scorer = scorer_for(model, batch, pack, max_layer_tokens, trunk.SequenceGroup.of(sequence_group))
    options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
    inputs = trunk.TepoInputs(old_logp, adv, num_tokens, eps, eps_high)
    if return_stats:
        return trunk.tepo_loss_and_stats(scorer, options, inputs)
    return trunk.tepo_loss(scorer, options, inputs)


def divergence_from(
    target_model: nn.Module | None,
    scorer: trunk.Scorer,
    options: trunk.HeadOptions,
    comparison: trunk.DivergenceOptions,
    return_entropy: bool,
) -> Tensor | tuple[Tensor, Tensor]:
    teachers = [trunk.Teacher(target_model, scorer.batch.all_rows)]
    divergence, entropy, _ = trunk.divergences(scorer, options, comparison, teachers, return_entropy)
    return divergence if entropy is None else (divergence, entropy)


@overload
def causal_lm_divergence(
    model: nn.Module,
    target_model: nn.Module | None,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.CausalLmDivergence],
) -> Tensor: ...
@overload
def causal_lm_divergence(
    model: nn.Module,
    target_model: nn.Module | None,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.CausalLmDivergence],
) -> tuple[Tensor, Tensor]: ...
@overload
def causal_lm_divergence(
    model: nn.Module,
    target_model: nn.Module | None,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.CausalLmDivergence],
) -> Tensor | tuple[Tensor, Tensor]: ...
def causal_lm_divergence(
    model: nn.Module,
    target_model: nn.Module | None,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    kind: KindName = "reverse_kl",
    beta: float = 0.5,
    vocab_size: int | None = None,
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
    sequence_group: Any = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns `token_divergence` at each response token, or that and the model's entropy. Both models run packed.

    The results are shaped like the mask, are 0 where it is 0, and are differentiable in `model`.

    Args:
        target_model: The teacher, bare or inside the same wrappers as a model may be. It runs in evaluation mode and
            without a graph. It must share the model's tokenizer, and may have another size or architecture. None
            stands for `model` with its adapter off.

    `kind`, `beta` and `vocab_size` are those of `token_divergence`, and the rest those of `causal_lm_tepo_loss`.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask, position_ids)
    batch.read_media(trunk.config_of(model), model_inputs)
    scorer = scorer_for(model, batch, pack, max_layer_tokens, trunk.SequenceGroup.of(sequence_group))
    options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
    comparison = trunk.DivergenceOptions(kind, beta, vocab_size)
    return divergence_from(target_model, scorer, options, comparison, return_entropy)
