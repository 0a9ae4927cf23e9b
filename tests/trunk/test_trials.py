"""The trials leave no trace in a model, and their results do not depend on luck."""

import concurrent.futures
import gc
import warnings
import weakref

import pytest
import torch
import transformers
from peft import PromptTuningConfig, get_peft_model
from support.batches import relative_error
from support.models import tiny_model
from support.rollouts import TREE, distinct_prefixes, gradient, loss_of, prepared, rollout, true_loss, watch_tokens
from torch import nn
from torch.ao.quantization import FakeQuantize
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

from tepo_kernels import trunk
from tepo_kernels.trunk.trials import sandbox
from tepo_kernels.trunk.trials.trial import Trial, made_up_rows

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot")
CPU = torch.device("cpu")


class RunningMean(nn.Module):
    """Replaces its buffer, where torch's own modules write into theirs."""

    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(32))

    def forward(self, states):
        self.mean = 0.9 * self.mean + 0.1 * states.detach().mean((0, 1))
        return states


@pytest.mark.parametrize("make_observer", [FakeQuantize, RunningMean])
def test_running_statistics_are_restored(make_observer):
    warnings.simplefilter("ignore")  # An observer may tie the rows together.
    model = tiny_model().train()
    model.model.layers[0].mlp = nn.Sequential(model.model.layers[0].mlp, make_observer())
    before = {name: buffer.clone() for name, buffer in model.named_buffers()}
    prepared(model)
    torch.testing.assert_close(dict(model.named_buffers()), before, rtol=0, atol=0)
    assert loss_of(model).isfinite() and model(rollout().ids).logits.isfinite().all()


def test_a_call_without_the_adapter_does_not_decide_for_the_calls_with_it():
    warnings.simplefilter("ignore")  # Prompt tuning is not packed.
    model = get_peft_model(tiny_model(), PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3))
    batch = rollout([TREE[0], TREE[2]])
    with model.disable_adapter():
        without = loss_of(model, batch, return_stats=True)[1].logp
    with_adapter = loss_of(model, batch, return_stats=True)[1].logp

    row = batch.ids[:1, 3:9]
    torch.testing.assert_close(with_adapter[0, 8], model(row).logits[0, -2].log_softmax(-1)[42])
    torch.testing.assert_close(without[0, 8], model.base_model(row).logits[0, -2].log_softmax(-1)[42])


def test_an_id_outside_the_vocabulary_spoils_only_its_own_call():
    model = tiny_model()
    tokens = watch_tokens(model)
    with pytest.raises(IndexError):
        loss_of(model, rollout([([5, 1000], [6, 7], 1.0)]))
    loss_of(model, rollout(TREE))
    assert tokens[-1] == distinct_prefixes(TREE) and prepared(model).is_confirmed


@pytest.mark.parametrize("kind", ["qwen2", "gemma2"])
def test_threads_take_turns(kind):
    model = tiny_model(kind).train()
    model.gradient_checkpointing_enable({"use_reentrant": False})
    weight = model.model.layers[0].mlp.up_proj.weight
    batches = [rollout(), rollout(TREE)]
    expected = [torch.autograd.grad(true_loss(model, batch), weight)[0] for batch in batches]

    def error_of_call(number):
        (found,) = torch.autograd.grad(loss_of(model, batches[number % 2]), weight)
        return relative_error(found, expected[number % 2])

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert max(threads.map(error_of_call, range(40))) < 5e-5
    assert not any("forward" in vars(module) for module in model.modules())
    assert model.config._attn_implementation == tiny_model(kind).config._attn_implementation


def test_the_tolerance_does_not_depend_on_the_callers_random_state():
    model = tiny_model().bfloat16()
    tolerances = set()
    for seed in range(3):
        torch.manual_seed(seed)
        with sandbox.sandbox(model, CPU):
            tolerances.add(Trial(prepared(model), made_up_rows(prepared(model).lm), CPU).tolerance)
    assert len(tolerances) == 1


def test_a_kernel_that_reads_past_a_rows_end_does_not_stop_the_packing(monkeypatch):
    """FlashAttention 3 multiplies the start of the next row by 0, which is NaN if that row is NaN."""

    def reads_the_next_row(module, query, key, value, *arguments, **options):
        output, _ = sdpa_attention_forward(module, query, key, value, *arguments, **options)
        return output + 0 * value.roll(-1, 0).sum((1, 2, 3), keepdim=True), None

    name = "flash_attention_3"
    monkeypatch.setitem(transformers.AttentionInterface._global_mapping, name, reads_the_next_row)
    monkeypatch.setitem(transformers.AttentionMaskInterface._global_mapping, name, sdpa_mask)
    model = tiny_model()
    model.config._attn_implementation = name
    assert relative_error(gradient(model, loss_of(model)), gradient(model, true_loss(model, rollout()))) < 5e-5
    assert prepared(model).mode is trunk.Mode.FLAT and model.config._attn_implementation == name


def test_a_trial_does_not_choose_a_kernels_settings():
    triton = pytest.importorskip("triton", reason="Triton is for Linux only.")
    launches = []

    class Kernel:
        def __init__(self):
            self.fn = lambda tokens: None

        def run(self, tokens, **settings):
            launches.append((tokens, settings["BLOCK"]))

    configs = [triton.Config({"BLOCK": 16}), triton.Config({"BLOCK": 128})]
    tuner = triton.runtime.Autotuner(Kernel(), ["tokens"], configs, key=[], reset_to_zero=None, restore_value=None)
    tuner._bench = lambda tokens, config, **_: [abs(tokens - config.kwargs["BLOCK"])]

    model = tiny_model()
    model.model.norm.register_forward_pre_hook(lambda _, args: tuner.run(args[0].shape[1]))
    prepared(model)
    assert launches and {block for _, block in launches} == {16}
    model(torch.ones(1, 200, dtype=torch.long))
    assert launches[-1] == (200, 128)


@pytest.mark.parametrize("kind", ["qwen2", "gemma2", "lfm2"])
def test_a_prepared_model_can_be_freed(kind):
    model = tiny_model(kind)
    loss_of(model, rollout(TREE)).backward()
    modules = [weakref.ref(module) for module in model.modules()]
    del model
    gc.collect()
    assert not any(module() for module in modules)
