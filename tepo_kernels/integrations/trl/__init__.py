"""TRL's `GRPOTrainer`, set to TEPO and running on the shared trunk and the fused head."""

from .config import TEPOConfig
from .trainer import TEPOTrainer

__all__ = ["TEPOConfig", "TEPOTrainer"]
