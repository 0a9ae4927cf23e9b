"""This trial finds out whether a flat row may start behind a prefix that an earlier pass has kept."""

import torch

from ..handover.kept import KeptPrefix
from ..handover.loans import KeepingLoan, Loan, Path
from ..model.prepared import PreparedModel
from ..pieces.cutting import activations_per_token
from ..plan import layout
from ..plan.borrowing import Keeping
from ..plan.mode import Mode
from .trial import Result, Trial

# The first two of the made-up rows share more than this many tokens.
_KEPT_TOKENS = 5
_BORROWED = {0: _KEPT_TOKENS, 1: _KEPT_TOKENS}

# A kept number takes 16 bits, and its gradient 32. An activation takes 16.
_SIZE_OF_A_KEPT_NUMBER = 3


def why_a_prefix_cannot_be_kept(trial: Trial) -> str | None:
    """Sets the model's `keeping`, which holds only if no rank returns a reason."""
    kept = KeptPrefix()
    in_the_first_rows = torch.zeros_like(trial.scored)
    in_the_first_rows[list(_BORROWED)] = True
    in_the_prefix = in_the_first_rows & trial.rows.attended & (trial.counted_positions < _KEPT_TOKENS)
    nothing = torch.zeros_like(trial.scored)

    keeping = KeepingLoan(Loan(kept, {}, lambda: True), Path(0, 0, _KEPT_TOKENS), trial.rows.ids[0].numpy(), forks=())
    plan = layout.packed(trial.rows, nothing, Mode.FLAT, drop_padding=True, also_needed=in_the_prefix)
    if reason := trial.run(plan, trial.counted_positions, loan=keeping, scored=nothing).reason:
        return reason
    keeping.commit()
    trial.model.keeping = Keeping(_memory_of_a_token(trial.model, kept.numbers_per_token))

    scored = in_the_first_rows & trial.scored & (trial.counted_positions > _KEPT_TOKENS)
    plan = layout.packed(trial.rows, scored, Mode.FLAT, drop_padding=True, borrowed=_BORROWED)
    found = trial.run(plan, trial.counted_positions, loan=Loan(kept, _BORROWED, lambda: True), scored=scored)

    logp, first_layer_input, _ = trial.truth
    if first_layer_input is not None:
        first_layer_input = first_layer_input[scored[trial.scored].to(first_layer_input.device)]
    if found.reason or not trial.agree(found, Result(logp.where(scored, torch.nan), first_layer_input, None)):
        return found.reason or "a kept prefix changes its log-probs"
    return None


def _memory_of_a_token(model: PreparedModel, kept_numbers: int) -> float:
    config = model.lm.text_config
    layers = getattr(config, "num_hidden_layers", 1)
    of_one_layer = activations_per_token(config)
    is_checkpointed = model.cutting is not None
    activations = layers * config.hidden_size + of_one_layer if is_checkpointed else layers * of_one_layer
    return float(_SIZE_OF_A_KEPT_NUMBER * kept_numbers / activations)
