"""These are TRL's configs with our options added."""

import dataclasses
from typing import Any

from trl import DistillationConfig, GRPOConfig, RLOOConfig

from ... import trunk
from ..._head.options import DEFAULT_MAX_LOGITS_BYTES

# These settings make GRPOTrainer's loss TEPO.
TEPO_SETTINGS = {"importance_sampling_level": "sequence", "loss_type": "dapo"}

_LOG_ENTROPY_CHOICES = ("all", "trained")


@dataclasses.dataclass
class TrunkOptions:
    """These are the options that all our configs add to TRL's."""

    pack: bool = dataclasses.field(
        default=True, metadata={"help": "Skip padding, repeated prefixes, and responses whose advantage is zero."}
    )
    max_logits_bytes: int = dataclasses.field(
        default=DEFAULT_MAX_LOGITS_BYTES,
        metadata={"help": "Hold at most this many bytes of logits. Those that do not fit are computed twice."},
    )
    max_layer_tokens: int | None = dataclasses.field(
        default=None,
        metadata={
            "help": "With gradient checkpointing, a layer runs at most this many tokens at once. By default it follows "
            "the model's width and the GPU's memory."
        },
    )

    def __post_init__(self) -> None:
        if not isinstance(self.max_logits_bytes, int | float) or not self.max_logits_bytes >= 1:
            raise ValueError(f"max_logits_bytes is {self.max_logits_bytes!r}, but must be a positive number of bytes.")
        trunk.checked_max_layer_tokens(self.max_layer_tokens)


@dataclasses.dataclass
class PackingOptions(TrunkOptions):
    """A loss with advantages has one more."""

    log_entropy: str = dataclasses.field(
        default="all",
        metadata={
            "help": "Log entropy over 'all' rows, as TRL does, or over the 'trained' ones, which spares a pass.",
            "choices": _LOG_ENTROPY_CHOICES,
        },
    )

    def __post_init__(self) -> None:
        if self.log_entropy not in _LOG_ENTROPY_CHOICES:
            raise ValueError(f"log_entropy is {self.log_entropy!r}, but must be 'all' or 'trained'.")
        TrunkOptions.__post_init__(self)

    @staticmethod
    def of(config: Any) -> "PackingOptions":
        """Returns the options that a config has, and the defaults for those that it lacks, as TRL's own configs do."""
        names = [field.name for field in dataclasses.fields(PackingOptions)]
        return PackingOptions(**{name: getattr(config, name) for name in names if hasattr(config, name)})


@dataclasses.dataclass
class PackedGRPOConfig(PackingOptions, GRPOConfig):
    """This is `GRPOConfig` with the same defaults, and with the options of `PackingOptions`."""

    def __post_init__(self) -> None:
        PackingOptions.__post_init__(self)
        GRPOConfig.__post_init__(self)


@dataclasses.dataclass
class PackedRLOOConfig(PackingOptions, RLOOConfig):
    """This is `RLOOConfig` with the same defaults, and with the options of `PackingOptions`."""

    def __post_init__(self) -> None:
        PackingOptions.__post_init__(self)
        RLOOConfig.__post_init__(self)


@dataclasses.dataclass
class TEPOConfig(PackedGRPOConfig):
    """This is `PackedGRPOConfig` with the defaults that make its loss TEPO."""

    importance_sampling_level: str = TEPO_SETTINGS["importance_sampling_level"]
    loss_type: str = TEPO_SETTINGS["loss_type"]


@dataclasses.dataclass
class PackedDistillationConfig(TrunkOptions, DistillationConfig):
    """This is `DistillationConfig` with the same defaults, and with the options of `TrunkOptions`."""

    def __post_init__(self) -> None:
        TrunkOptions.__post_init__(self)
        DistillationConfig.__post_init__(self)
