"""This module finds the fastest mode in which a model gives its own log-probs. It trusts trials, and not names.

Each check returns the reason why a mode is not exact, or None. The ranks of a sharded model must make the same passes,
so within a check the passes never depend on measured numbers, and between checks the ranks agree on the answer.
"""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from ..model.prepared import PreparedModel
from ..passes.shared import Discovery, Prefixes, SharedModules
from ..pieces import Pieces, checkpointed_layers
from ..pieces.cutting import Cutting, worth_cutting
from ..plan.mode import Mode
from . import sandbox
from .keeping import why_a_prefix_cannot_be_kept
from .leaks import watching_for_leaks
from .trial import LONE_ROW, Result, Trial, distance, failure, made_up_rows, without_lone_row

# The first real batch is checked too, on this many of its rows and this many tokens of each.
_REAL_ROWS = 3
_REAL_TOKENS = 2048

_TRIAL_PIECES = 5


def choose(model: PreparedModel, device: torch.device) -> None:
    """Runs the trials on made-up rows, and writes what they show into `model`."""
    if any(checkpointed_layers(model.lm.inner)):
        model.cutting = Cutting(reason="the trunk is not flat")

    reason = _why_rows_must_stay_whole(model)
    if reason is None:
        try:
            with sandbox.sandbox(model.lm.outer, device), sandbox.attention_that_isolates_nan(model.lm):
                model.mode, reason = _fastest_mode(model, device)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Even the plain passes failed. If the model is at fault, the real pass says so.
            reason = failure(model, error)

    model.skips_rows = model.mode is not Mode.WHOLE
    if reason is not None:
        model.fall_back(model.mode, reason)


def _fastest_mode(model: PreparedModel, device: torch.device) -> tuple[Mode, str | None]:
    """Returns the mode, and the reason why it is not flat."""
    with contextlib.ExitStack() as stack:
        trial = Trial(model, made_up_rows(model.lm), device)
        model.is_random = model.ranks.any(trial.is_random)
        if model.is_random:
            # Dropout hides small differences, so all but the check with a NaN must be made without it.
            if reason := _check(_why_a_nan_spreads, trial):
                return Mode.WHOLE, reason
            stack.enter_context(sandbox.evaluation_mode(model.lm.outer))
            trial = Trial(model, made_up_rows(model.lm), device)

        if reason := _check(_why_rows_are_not_independent, trial):
            return Mode.WHOLE, reason
        _learn_about_padding(trial)

        not_flat = _check(_why_not_flat, trial)
        if not_flat is None:
            if model.cutting is not None:
                model.cutting = _try_pieces(trial)
            if not model.is_random and _check(why_a_prefix_cannot_be_kept, trial):
                model.keeping = None
            return Mode.FLAT, None
        not_shared = _check(_why_not_shared, trial)
        if not_shared is None:
            return Mode.SHARED, not_flat
        return Mode.PADDED, f"{not_flat}, and {not_shared}"


def _check(check: Callable[[Trial], str | None], trial: Trial) -> str | None:
    """Returns the check's reason, which all ranks then have. A check that raises has failed."""
    try:
        reason = check(trial)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        reason = failure(trial.model, error)
    return trial.model.ranks.any_reason(reason)


def _why_rows_must_stay_whole(model: PreparedModel) -> str | None:
    """Looks for what no trial on short rows would show."""
    # The adapter may still be zero. Under checkpointing, PEFT would also refuse a second pass.
    if any(getattr(config, "alora_invocation_tokens", None) for config in model.lm.peft_configs()):
        return "an activated LoRA looks for its trigger in each whole row"
    return None


def _why_a_nan_spreads(trial: Trial) -> str | None:
    found = trial.run(trial.layout(Mode.PADDED), nan_in_lone_row=True).logp
    compared = ~without_lone_row(trial.truth.logp).isnan()
    return "its rows affect each other in training mode" if found[compared].isnan().any() else None


def _why_rows_are_not_independent(trial: Trial) -> str | None:
    """Makes every row a prefix of the first, which overfills the experts of a router with a capacity. One is NaN."""
    positions = trial.counted_positions.clamp(min=0)
    found = trial.run(trial.layout(Mode.PADDED), nan_in_lone_row=True, ids=trial.rows.ids[0][positions]).logp
    expected = without_lone_row(trial.truth.logp[0][positions])

    if found[~expected.isnan()].isnan().any():
        return "its rows affect each other"
    if distance(found, expected) > trial.tolerance:
        return "a token's result depends on the tokens after it, or on the other rows"
    return None


def _learn_about_padding(trial: Trial) -> None:
    """Finds out how the model numbers padded tokens, and whether padding changes its results in other ways."""
    model = trial.model
    counted = trial.counted_positions if model.lm.takes_counted_positions else None

    def agree(found: Result, expected: Result) -> bool:
        return model.ranks.all(trial.agree(found, expected))

    with_holes = trial.run(trial.layout_with_holes(), counted)
    model.holes_matter = model.lm.carries_a_state or not trial.agree(with_holes, trial.truth)

    left_padded = trial.run(trial.layout(Mode.WHOLE))
    if agree(left_padded, trial.truth):
        # Rotary positions would fit either answer. This one is better, since rows of any length can then share.
        model.counts_padding = False
        return

    model.left_padding_matters = not trial.agree(trial.run(trial.layout(Mode.WHOLE), counted), trial.truth)
    if model.lm.takes_positions and agree(trial.run(trial.layout(Mode.PADDED), trial.column_positions), left_padded):
        model.counts_padding = True


def _visible_reason_not_flat(model: PreparedModel) -> str | None:
    """Looks for what needs no trial, and for what short rows would not show."""
    name = type(model.lm.inner).__name__
    if not model.lm.uses_the_attention_interface:
        return f"a {name} does not use transformers' attention interface"
    if not model.lm.takes_positions:
        return f"a {name} takes no position_ids"
    if getattr(model.lm.text_config, "attn_temperature_tuning", False):
        return "it scales attention by a token's place in the row"
    if model.rotary.is_inside_the_layers:
        return "the rotary embedding in each layer depends on the longest row"
    return None


def _why_not_flat(trial: Trial) -> str | None:
    if reason := _visible_reason_not_flat(trial.model):
        return reason

    flat = trial.layout(Mode.FLAT)
    share_of_the_lone_row = float((flat.tokens // trial.width == LONE_ROW).double().mean())
    with watching_for_leaks(trial.model.lm, share_of_the_lone_row) as leaking_layers:
        found = trial.run(flat, trial.counted_positions, nan_in_lone_row=True)
    if found.reason:
        return found.reason
    with_other_positions = trial.run(flat, trial.column_positions.flip(1), nan_in_lone_row=True)

    expected = trial.truth._replace(logp=without_lone_row(trial.truth.logp))
    compared = ~expected.logp.isnan()
    # A NaN crosses any path between tokens, however small that path's weight is today.
    if found.logp[compared].isnan().any():
        trial.model.holes_matter = True
        mixer = f"its {leaking_layers[0]}" if leaking_layers else "it"
        return f"{mixer} mixes tokens in a way that we cannot follow along a tree"
    ignores_positions = torch.equal(with_other_positions.logp[compared], found.logp[compared])
    needs_no_positions = bool(trial.model.lm.modules_with_mixers)  # A hybrid may leave the order to its mixers.
    if (ignores_positions and not needs_no_positions) or not trial.agree(found, expected):
        return "a token's result depends on more than its sequence and its position_ids"
    return None


def _try_pieces(trial: Trial) -> Cutting:
    """Finds out whether the checkpointed layers give the same results if they run the flat row in pieces."""
    layers = dict(checkpointed_layers(trial.model.lm.inner))
    if reason := next(filter(None, (layer.why_not_in_pieces() for layer in layers.values())), None):
        return Cutting(reason=reason)
    pieces = Pieces(layers, _TRIAL_PIECES)

    def why_pieces_differ(trial: Trial) -> str | None:
        found = trial.run(trial.layout(Mode.FLAT), trial.counted_positions, nan_in_lone_row=True, pieces=pieces)
        if found.reason:
            return f"in pieces, {found.reason}"
        if not pieces.kept_per_token:
            return "none of the language model's layers is checkpointed"
        expected = trial.truth._replace(logp=without_lone_row(trial.truth.logp))
        has_leaked = found.logp[~expected.logp.isnan()].isnan().any()
        return None if not has_leaked and trial.agree(found, expected) else "pieces change its log-probs"

    reason = _check(why_pieces_differ, trial)
    return Cutting(reason=reason) if reason else worth_cutting(trial.model.lm, layers, pieces.kept_per_token)


def _why_not_shared(trial: Trial) -> str | None:
    model = trial.model
    shared = trial.layout(Mode.SHARED)
    assert shared.tree is not None
    discovery = Discovery(
        Prefixes(shared.tree, trial.device),
        real_tokens=shared.places.to(trial.device),
        tolerance=max(32 * trial.noise.epsilon, 1e-4),
        on_all_ranks=model.ranks.all,
    )
    with discovery.watching(model.lm.weighted_trunk_modules()):
        trial.run(trial.layout(Mode.PADDED))
    signatures = discovery.found()
    if not signatures:
        return "none of its modules takes the rows' tokens one by one"

    model.shared_modules = SharedModules(signatures)
    if not trial.agree(trial.run(shared), trial.truth):
        return "sharing its modules changes its log-probs"
    return None


@torch.compiler.disable
def confirm(model: PreparedModel, ids: Tensor, attended: Tensor, device: torch.device) -> None:
    """Tries the chosen mode once on real rows, which are [B,L] and on the CPU.

    Made-up rows hold no token that means something to the model, and they are shorter than any window.
    """
    if model.is_confirmed or not model.mode.shares_prefixes:
        return
    rows = _sample_of_rows(ids, attended) or made_up_rows(model.lm)

    with model.lock, sandbox.sandbox(model.lm.outer, device), sandbox.evaluation_mode(model.lm.outer):
        try:
            trial = Trial(model, rows, device)
        except torch.OutOfMemoryError:
            raise
        except Exception:  # The model cannot run these rows in any mode, so they prove nothing. The next batch may.
            return
        reason = _check(_why_real_rows_differ, trial)

    if reason is not None:
        model.fall_back(Mode.WHOLE, reason)
    model.is_confirmed = True


def _sample_of_rows(ids: Tensor, attended: Tensor) -> list[list[int]]:
    """Returns rows without their padding: some that are likely to share a prefix, and one that is not."""
    rows = [row[keep][:_REAL_TOKENS].tolist() for row, keep in zip(ids, attended, strict=True)]
    rows = sorted(row for row in rows if len(row) > 1)
    return rows if len(rows) <= _REAL_ROWS else rows[: _REAL_ROWS - 1] + rows[-1:]


def _why_real_rows_differ(trial: Trial) -> str | None:
    mode = trial.model.mode
    found = trial.run(trial.layout(mode), trial.counted_positions if mode is Mode.FLAT else None)
    if found.reason:
        return found.reason
    return None if trial.agree(found, trial.truth) else "on the first batch, sharing changed its log-probs"
