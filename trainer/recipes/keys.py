"""These are the keys of a training run. `tepo train --help` prints the text under each."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Literal

import pydantic
from pydantic import Field

from ..arguments import suggestion
from ..errors import UserError
from ..settings import Count, NonNegative, Positive, Settings, Share

ADDITION = "addition"  # the built-in task
_OBJECTIVE_KEYS = {"eps", "eps_high", "beta", "alpha", "kappa", "share"}


class Recipe(Settings):
    data: str | None = None
    """A problem file, a hub data set as owner/name[:[subset:]split], or addition."""
    overlong_buffer: Annotated[int, Field(ge=0)] = 0
    """The reward falls by 1 over this many tokens before max_response_tokens."""

    objective: str = "tepo"
    """A function of tepo_kernels.objectives. The next six keys default to its own values."""
    eps: NonNegative | None = None
    """The ratio is clipped to [1 - eps, 1 + eps_high]."""
    eps_high: NonNegative | None = None
    """See eps."""
    beta: NonNegative | None = None
    """The weight of a KL term to the initial model. max_entropy and kl_cov have a beta of their own instead."""
    alpha: NonNegative | None = None
    """The weight of entropy in entropy_advantage."""
    kappa: Positive | None = None
    """Limits that term to |A| / kappa."""
    share: Share | None = None
    """Of the tokens that clip_cov and kl_cov pick."""
    rollout_correction: bool = False
    """Weigh each token by min(trainer's probability / sampler's, 2)."""
    mismatch_low: Annotated[float, Field(gt=0, le=1)] | None = None
    """Leave out a response whose geometric-mean ratio of trainer to sampler is below this."""
    mismatch_high: Annotated[float, Field(ge=1)] | None = None
    """Or above this."""

    steps: Count = 100
    """Rollouts."""
    prompts_per_step: Count = 64
    """Groups with mixed rewards in one rollout, over all ranks."""
    group_size: Annotated[int, Field(ge=2)] = 8
    """Responses to each prompt."""
    temperature: Positive = 1.0
    """Of rollouts, and of the log-probs that are trained."""
    max_sampling_rounds: Count = 10
    """A rollout is refilled until it is full, or has sampled this often."""
    keep_unanimous_groups: bool = False
    """Also train on groups whose rewards are all equal, to which a KL term gives a gradient. Nothing is refilled."""
    max_sampler_gap: Positive = 0.1
    """The run stops if the sampler's and the trainer's log-probs differ by more, on average."""
    minibatch_prompts: Count = 16
    """Groups in one update."""
    epochs: Count = 1
    """Passes over each rollout."""
    learning_rate: NonNegative = 1e-6
    """Of AdamW, after any warm-up."""
    warmup_steps: Annotated[int, Field(ge=0)] = 0
    """Over these, the rate rises from 0."""
    lr_schedule: Literal["constant", "linear", "cosine"] = "constant"
    """After the warm-up. linear and cosine fall to 0 over the remaining steps."""
    weight_decay: NonNegative = 0.0
    """Of AdamW."""
    max_grad_norm: NonNegative = 1.0
    """0 does not clip."""

    lora_rank: Count | None = None
    """Train LoRA adapters of this rank, and freeze the rest."""
    lora_alpha: Positive | None = None
    """By default twice the rank."""
    lora_targets: list[str] = Field(default_factory=list)
    """Layer names, with commas between. By default every linear layer but the head."""
    lora_fused_experts: bool = True
    """Also adapt experts whose weights are stacked in one tensor. With false, PEFT decides by the model's name."""

    zero_stage: Annotated[int, Field(ge=0, le=3)] = 2
    """DeepSpeed's ZeRO stage. One fp32 rank runs 1 and 2 as 0, and bf16 runs 0 as 1."""
    microbatch_tokens: Count = 4096
    """Through the trunk in one forward pass. A longer sequence goes alone."""
    pack: bool = True
    """Skip padding, repeated prefixes, and responses whose advantage is zero."""
    max_logits_bytes: Count = 5 << 29  # This is the kernels' default, whose import would load torch.
    """Hold at most this many bytes of logits. Those that do not fit are computed twice."""
    fp32_logits: bool = False
    """With bf16, the trainer does not round its logits to it."""
    gradient_checkpointing: bool = False
    """Recompute each layer in backward."""
    max_layer_tokens: Count | None = None
    """With gradient_checkpointing, a layer runs at most this many tokens at once."""

    eval_data: list[str] = Field(default_factory=list)
    """Files, hub data sets or benchmark names, with commas between."""
    holdout: Annotated[int, Field(ge=0)] = 256
    """Without eval_data, this many problems are set aside for it, and at most a tenth."""
    eval_every: Count = 10
    """Steps."""
    eval_samples: Count = 1
    """Responses to each problem."""
    eval_temperature: NonNegative = 0.0
    """0 is greedy."""
    save_every: Count = 10
    """Steps."""
    keep_checkpoints: Count = 2
    """The newest are kept."""
    wandb_project: str | None = None
    """Also log to this Weights & Biases project. Without it, nothing is sent."""

    @property
    def objective_options(self) -> dict[str, float]:
        keys = _OBJECTIVE_KEYS if self.objective_takes("beta") else _OBJECTIVE_KEYS - {"beta"}
        return self.model_dump(include=keys, exclude_none=True)

    @property
    def added_kl_weight(self) -> float:
        """This is `beta`, unless the objective has a use of its own for that."""
        return 0.0 if self.objective_takes("beta") else self.beta or 0.0

    def _parameters_of_the_objective(self) -> Mapping[str, inspect.Parameter]:
        from tepo_kernels import objectives

        return inspect.signature(getattr(objectives, self.objective)).parameters

    def objective_takes(self, argument: str) -> bool:
        return argument in self._parameters_of_the_objective()

    @property
    def objective_in_words(self) -> str:
        """It has the objective's name and each of its options, set or not."""
        defaults = {name: parameter.default for name, parameter in self._parameters_of_the_objective().items()}
        options = {key: value for key, value in defaults.items() if key in _OBJECTIVE_KEYS} | self.objective_options
        shown = ", ".join(f"{key}={value:g}" for key, value in options.items() if value is not None)
        words = f"{self.objective} ({shown})" if shown else self.objective
        return f"{words}, plus {self.added_kl_weight:g} times a KL term" if self.added_kl_weight else words

    @property
    def needs_a_reference(self) -> bool:
        """Says whether the loss compares the model with the one that the run started from."""
        return self.objective_takes("ref_logp") or self.added_kl_weight > 0

    @pydantic.model_validator(mode="after")
    def _keys_agree(self) -> "Recipe":
        from tepo_kernels import objectives

        if self.objective not in objectives.__all__:
            raise UserError(f"objective is {self.objective!r}. {suggestion(self.objective, objectives.__all__)}")
        for key in self.objective_options:
            if not self.objective_takes(key):
                raise UserError(f"{key} is set, but the objective {self.objective} has none; set {key}=null")
        if self.data is None:
            raise UserError("data is not set; name a problem file or a hub data set")
        if self.model is None and self.data != ADDITION:
            raise UserError("model is not set; name a hub model or a folder")
        if self.overlong_buffer > self.max_response_tokens:
            raise UserError(f"overlong_buffer is {self.overlong_buffer}, more than max_response_tokens")
        if not self.lora_rank and (self.lora_alpha or self.lora_targets):
            raise UserError("lora_alpha or lora_targets is set, but lora_rank is not")
        return self
