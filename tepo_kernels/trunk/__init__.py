"""The trunk runs a model without its padding, its repeated prefixes, and the responses whose advantage is zero.

The adapters and the trainer use the names below and no others. None of them is public. One update goes like this:

1. `prepare` finds out how the model may run (`model/`).
2. `plan_step` decides which rows run together (`plan/`).
3. A `Scorer` lays out one `Batch` (`arrange`), runs it through the model (`passes/`), and gives the hidden states to
   a head (`heads`). `scores` and `tepo` choose that head, and shape its result.

`images/` and `image_trial` take part only if a batch has images, and `long_rows` only if layers are checkpointed.
"""

from .batch import Batch
from .caveats import refuse_media_placeholders
from .heads import EntropyOver, HeadOptions, Logprobs
from .image_trial import confirm_images
from .images import Media, ModelInputs, read_media
from .long_rows import checked_limit as checked_max_layer_tokens
from .model.cache import prepare
from .model.language_model import LanguageModel, config_of
from .model.modes import confirm
from .model.prepared import PreparedModel
from .model.rounding import RoundingNoise
from .model.vision import positions_on_several_axes
from .passes.flat import without_cudnn
from .passes.patches import replaced
from .plan.mode import Mode, most_cautious
from .plan.step import LikeRows, MaxTokens, Row, StepPlan, ZeroAdvantage, plan_step
from .plan.tree import distinct_tokens
from .scorer import Scorer
from .scores import logprobs, logprobs_at, logprobs_for_a_loss
from .tepo import TepoInputs, tepo_loss, tepo_loss_and_stats

__all__ = [
    "Batch",
    "EntropyOver",
    "HeadOptions",
    "LanguageModel",
    "LikeRows",
    "Logprobs",
    "MaxTokens",
    "Media",
    "Mode",
    "ModelInputs",
    "PreparedModel",
    "RoundingNoise",
    "Row",
    "Scorer",
    "StepPlan",
    "TepoInputs",
    "ZeroAdvantage",
    "checked_max_layer_tokens",
    "config_of",
    "confirm",
    "confirm_images",
    "distinct_tokens",
    "logprobs",
    "logprobs_at",
    "logprobs_for_a_loss",
    "most_cautious",
    "plan_step",
    "positions_on_several_axes",
    "prepare",
    "read_media",
    "refuse_media_placeholders",
    "replaced",
    "tepo_loss",
    "tepo_loss_and_stats",
    "without_cudnn",
]
