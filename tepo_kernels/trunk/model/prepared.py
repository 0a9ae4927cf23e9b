"""A prepared model holds all that we know about a model in its present state."""

import dataclasses
from contextlib import AbstractContextManager
from typing import Any

import torch

from ..._notices import Notices
from ..images import ImageSample
from ..passes.shared import SharedModules
from ..pieces.cutting import Cutting
from ..plan.borrowing import Keeping
from ..plan.mode import Mode, most_cautious
from ..positions.rotary import LengthDependentRotary
from ..ranks import Ranks
from ..running.fused_head import FusedHead
from .language_model import LanguageModel


@dataclasses.dataclass(eq=False)
class PreparedModel:
    """`prepare` builds one, and its trials fill in the fields that have defaults."""

    lm: LanguageModel
    head: FusedHead
    rotary: LengthDependentRotary
    ranks: Ranks
    lock: AbstractContextManager[Any]  # A pass patches the model itself, so forward passes take turns.
    packs: bool  # The caller has not asked for the batch as it is.

    mode: Mode = Mode.WHOLE
    reason: str | None = None  # why the mode is not flat
    shared_modules: SharedModules | None = None  # for the shared mode
    cutting: Cutting | None = None  # if some layers are checkpointed
    keeping: Keeping | None = None  # if a prefix may outlive its pass

    # Rows may be left out of a pass, or given a pass of their own. This decides how many passes a batch takes, so it
    # stays as the made-up rows showed it, even if this rank's real rows later force a slower mode.
    skips_rows: bool = False

    # When it is given no positions, the model counts padding as positions. None means that it does something else.
    counts_padding: bool | None = None
    left_padding_matters: bool = False  # Padding before a row changes its results, whatever the positions are.
    holes_matter: bool = False  # The same holds for padding inside a row.

    # These are set when the first image comes.
    image_sample: ImageSample | None = None
    image_mode: Mode | None = None
    image_reason: str | None = None  # why rows with images run in a slower mode than text

    is_random: bool = False  # Two passes over one batch differ, as they do under dropout.
    is_confirmed: bool = False  # The mode has also been tried on real rows.
    a_trial_raised: bool = False
    is_stale: bool = False  # The next call of `prepare` must run the trials again.
    notices: Notices = dataclasses.field(default_factory=Notices)

    def fall_back(self, mode: Mode, reason: str) -> None:
        """Uses a slower mode from now on, and warns if that mode shares nothing."""
        if not mode.shares_prefixes:
            self.notices.warn(
                f"The trunk cannot be packed, since {reason}; it runs {mode.value}. pack=False silences this."
            )
        self.mode = mode
        self.reason = reason

    def fall_back_for_images(self, mode: Mode, reason: str) -> None:
        self.notices.warn(
            f"The trunk cannot be packed for images, since {reason}; it runs {mode.value}. pack=False silences this."
        )
        self.image_mode = mode
        self.image_reason = reason

    def mode_for(self, has_images: bool) -> Mode:
        return most_cautious([self.mode, self.image_mode]) if has_images and self.image_mode else self.mode

    @torch.compiler.disable
    def ranks_that_meet_in_the_tower(self) -> Ranks:
        if not self.lm.takes_images or not torch.is_grad_enabled():
            return self.ranks
        return self.ranks.with_those_of_deepspeed(self.lm.wrappers)

    def describe(self) -> dict[str, str]:
        """Says in words how the trunk and the head run, and why."""
        trunk = self.mode.value
        if self.reason:
            trunk += f"; not flat, since {self.reason}"
        reason = self.head.why_not_fused()
        parts = {"trunk": trunk, "head": f"the model's own logits, since {reason}" if reason else "fused"}
        if self.cutting is not None:
            parts["layers"] = self.cutting.describe()
        if self.image_reason:
            parts["images"] = f"{self.mode_for(has_images=True).value}, since {self.image_reason}"
        elif self.image_mode:
            parts["images"] = "each distinct one is encoded once" if self.mode is Mode.FLAT else "encoded in each row"
        return parts
