"""`TEPOConfig`."""

import dataclasses

from trl import GRPOConfig

TEPO = {"importance_sampling_level": "sequence", "loss_type": "dapo"}
_LOG_ENTROPY = ("all", "trained")


@dataclasses.dataclass
class TEPOConfig(GRPOConfig):
    """`GRPOConfig`, with the defaults that make its loss TEPO."""

    importance_sampling_level: str = TEPO["importance_sampling_level"]
    loss_type: str = TEPO["loss_type"]
    pack: bool = dataclasses.field(
        default=True, metadata={"help": "Keep padding, repeated prefixes and rows with no advantage out of the trunk."}
    )
    log_entropy: str = dataclasses.field(
        default="all",
        metadata={
            "help": "Log entropy over 'all' rows, as TRL does, or over the 'trained' ones, which spares a pass.",
            "choices": _LOG_ENTROPY,
        },
    )

    def __post_init__(self) -> None:
        if self.log_entropy not in _LOG_ENTROPY:
            raise ValueError(f"log_entropy is {self.log_entropy!r}, but must be 'all' or 'trained'.")
        super().__post_init__()
