"""These are TRL's trainers on the packed trunk and the fused head. They keep TRL's loss, gradients and logs."""

from .config import PackedGRPOConfig, PackedRLOOConfig, TEPOConfig
from .grpo import PackedGRPOTrainer
from .rloo import PackedRLOOTrainer
from .tepo import TEPOTrainer

__all__ = [
    "PackedGRPOConfig",
    "PackedGRPOTrainer",
    "PackedRLOOConfig",
    "PackedRLOOTrainer",
    "TEPOConfig",
    "TEPOTrainer",
]
