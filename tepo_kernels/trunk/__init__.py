"""The trunk runs a model without its padding, its repeated prefixes, and the responses whose advantage is zero.

The adapters and the trainer use the names below and no others. None of them is public. One update goes like this:

1. `prepare` finds out how the model may run (`model/`), by experiment (`trials/`).
2. `plan_step` decides which rows run together (`plan/`).
3. A `Scorer` lays out one `Batch` (`arrange`, `positions/`), and calls the model on it (`running/`, `passes/`). That
   gives the hidden states to a head (`heads`). `scores` and `tepo` choose that head, and shape its result.

`images/` takes part only if a batch has images, and `pieces/` only if layers are checkpointed. `parts/` lets a
prefix outlive its micro-batch. Pieces and parts both get the states of earlier tokens from `handover/`.
`divergence/` runs a second model on the same batch, and `splitting/` lets several ranks run one flat row.
"""

from .batch import Batch
from .caveats import refuse_media_placeholders
from .divergence.head import DivergenceOptions, Divergences
from .divergence.scores import Teacher, divergences
from .divergence.target import prepared_target, why_not_the_images
from .heads import EntropyOver, HeadOptions, Logprobs
from .images import Media, ModelInputs, read_media, read_media_once
from .images.splitting import IMAGE_INPUTS
from .microbatches import plan_for, with_a_row_for_the_tower
from .model.cache import prepare
from .model.language_model import LanguageModel, config_of, find_language_model
from .model.prepared import PreparedModel
from .parts.planning import borrowable_tokens, keeping_for, row_of_text, rows_to_plan
from .parts.walk import Stop, with_stops
from .passes.flat import without_cudnn
from .patches import replaced
from .pieces.counting import checked_limit as checked_max_layer_tokens
from .pieces.cutting import activations_per_token, tokens_of_a_piece
from .plan.borrowing import COST_WITHOUT_A_GRAPH, Keeping
from .plan.mode import Mode, most_cautious
from .plan.shares import Itinerary, LikeRows, MaxTokens
from .plan.step import RowToPlan, StepPlan, ZeroAdvantage, plan_step
from .plan.tree import distinct_tokens
from .positions.axes import positions_on_several_axes
from .ranks import Ranks
from .scorer import Scorer
from .scores import logprobs, logprobs_at, logprobs_for_a_loss
from .splitting.group import SequenceGroup, contents_of
from .tepo import TepoInputs, tepo_loss, tepo_loss_and_stats
from .trials.comparison import gap_beyond_rounding
from .trials.rounding import RoundingNoise

__all__ = [
    "COST_WITHOUT_A_GRAPH",
    "IMAGE_INPUTS",
    "Batch",
    "DivergenceOptions",
    "Divergences",
    "EntropyOver",
    "HeadOptions",
    "Itinerary",
    "Keeping",
    "LanguageModel",
    "LikeRows",
    "Logprobs",
    "MaxTokens",
    "Media",
    "Mode",
    "ModelInputs",
    "PreparedModel",
    "Ranks",
    "RoundingNoise",
    "RowToPlan",
    "Scorer",
    "SequenceGroup",
    "StepPlan",
    "Stop",
    "Teacher",
    "TepoInputs",
    "ZeroAdvantage",
    "activations_per_token",
    "borrowable_tokens",
    "checked_max_layer_tokens",
    "config_of",
    "contents_of",
    "distinct_tokens",
    "divergences",
    "find_language_model",
    "gap_beyond_rounding",
    "keeping_for",
    "logprobs",
    "logprobs_at",
    "logprobs_for_a_loss",
    "most_cautious",
    "plan_for",
    "plan_step",
    "positions_on_several_axes",
    "prepare",
    "prepared_target",
    "read_media",
    "read_media_once",
    "refuse_media_placeholders",
    "replaced",
    "row_of_text",
    "rows_to_plan",
    "tepo_loss",
    "tepo_loss_and_stats",
    "tokens_of_a_piece",
    "why_not_the_images",
    "with_a_row_for_the_tower",
    "with_stops",
    "without_cudnn",
]
