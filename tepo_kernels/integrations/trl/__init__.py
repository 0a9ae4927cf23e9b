"""These are TRL's trainers on the packed trunk and the fused head. They keep TRL's loss, gradients and logs."""

from .config import PackedDistillationConfig, PackedGRPOConfig, PackedRLOOConfig, TEPOConfig
from .distillation import PackedDistillationTrainer
from .grpo import PackedGRPOTrainer
from .rloo import PackedRLOOTrainer
from .tepo import TEPOTrainer

__all__ = [
    "PackedDistillationConfig",
    "PackedDistillationTrainer",
    "PackedGRPOConfig",
    "PackedGRPOTrainer",
    "PackedRLOOConfig",
    "PackedRLOOTrainer",
    "TEPOConfig",
    "TEPOTrainer",
]
