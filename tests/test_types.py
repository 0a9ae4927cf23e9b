"""A user's type checker sees what each public function really returns."""

import subprocess
import sys
from pathlib import Path

CALLER = """
from torch import Tensor, nn
from typing_extensions import assert_type

from tepo_kernels import TepoStats, linear_tepo_loss, linear_token_logprobs, tepo_loss, token_logprobs
from tepo_kernels import DivergenceStats, linear_divergence_loss, linear_logprobs_at, logprobs_at, token_divergence
from tepo_kernels.integrations.transformers import causal_lm_divergence, causal_lm_logprobs, causal_lm_logprobs_at
from tepo_kernels.integrations.transformers import causal_lm_microbatches, causal_lm_tepo_loss


def call(model: nn.Module, x: Tensor, flag: bool) -> None:
    assert_type(causal_lm_microbatches(model, x, x, max_tokens=8), list[Tensor])
"""
LOSSES = ["tepo_loss(x, x, x, x", "linear_tepo_loss(x, x, None, x, x", "causal_lm_tepo_loss(model, x, x, x, x"]
LOGPROBS = ["token_logprobs(x, x", "linear_token_logprobs(x, x, x", "causal_lm_logprobs(model, x, x"]
LOGPROBS += ["logprobs_at(x, x", "linear_logprobs_at(x, x, x", "causal_lm_logprobs_at(model, x, x, x"]
LOGPROBS += ["token_divergence(x, x", "causal_lm_divergence(model, None, x, x"]


def lines_for(call, flag, pair):
    yield f"assert_type({call}), Tensor)"
    yield f"assert_type({call}, temperature=0.7, {flag}=False), Tensor)"
    yield f"assert_type({call}, {flag}=True), {pair})"
    yield f"assert_type({call}, {flag}=flag), Tensor | {pair})"
    yield f"{call}, temprature=0.7)  # type: ignore"  # mypy reports an ignore that is not needed.


def test_mypy_sees_a_tensor_or_the_right_tuple_and_a_misspelt_option(tmp_path):
    lines = [line for call in LOSSES for line in lines_for(call, "return_stats", "tuple[Tensor, TepoStats]")]
    lines += [line for call in LOGPROBS for line in lines_for(call, "return_entropy", "tuple[Tensor, Tensor]")]
    lines += lines_for("linear_divergence_loss(x, x, x, x, x", "return_stats", "tuple[Tensor, DivergenceStats]")
    caller = tmp_path / "caller.py"
    caller.write_text(CALLER + "".join(f"    {line}\n" for line in lines))

    command = [sys.executable, "-m", "mypy", str(caller)]
    result = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
