"""Set-ups in which packing could silently give another result. Each is exact, or says why it is not packed."""

import concurrent.futures
import copy
import warnings

import pytest
import torch
from peft import PromptTuningConfig, get_peft_model
from support.batches import relative_error
from support.images import tiny_vision_model
from support.models import own_logprobs, tiny_model
from support.rollouts import (
    ROWS,
    TREE,
    assert_as_one_at_a_time,
    distinct_prefixes,
    gradient,
    loss_of,
    prepared,
    rollout,
    true_loss,
    trunk_passes,
    watch_tokens,
)
from torch import nn

from tepo_kernels import trunk
from tepo_kernels.integrations.transformers import causal_lm_logprobs

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot", "error:The (padding|position_ids)")


def padded_logprobs(model, ids, **inputs):
    """Returns the [B,L] log-probs of the model's own pass over the whole batch. The first column is 0."""
    logits = model(ids, **inputs).logits[:, -ids.shape[1] : -1]
    return nn.functional.pad(logits.log_softmax(-1).gather(2, ids[:, 1:, None])[..., 0], (1, 0))


def all_but_the_first(attended):
    return attended.bool() & (attended.cumsum(1) > 1)


WITH_A_HOLE = torch.tensor([[5, 6, 7, 0, 0, 8, 9, 10]])


@pytest.mark.parametrize("kind", ["gemma3_text", "lfm2", "qwen3_5_text", "gpt_oss"])
def test_a_hole_that_a_window_a_convolution_or_a_state_would_count_is_named_once(kind):
    model = tiny_model(kind)
    attended = WITH_A_HOLE > 0
    mask = all_but_the_first(attended)
    with pytest.warns(UserWarning, match="The padding inside a row.*old_logp") as caught:
        results = [causal_lm_logprobs(model, WITH_A_HOLE, mask, attention_mask=attended) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(results[1][mask], own_logprobs(model, WITH_A_HOLE[attended])[0])


def test_a_hole_that_changes_nothing_gets_no_warning():
    model = tiny_model()
    attended = WITH_A_HOLE > 0
    mask = all_but_the_first(attended)
    logp = causal_lm_logprobs(model, WITH_A_HOLE, mask, attention_mask=attended)
    torch.testing.assert_close(logp[mask], own_logprobs(model, WITH_A_HOLE[attended])[0])


def prompt_tuned():
    return get_peft_model(tiny_model(), PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3))


def llama4():
    experts = {"num_local_experts": 2, "intermediate_size_mlp": 48, "head_dim": 8}
    return tiny_model("llama4_text", floor_scale=4, attn_scale=1.0, no_rope_layers=[1, 0], **experts)


@pytest.mark.parametrize("build", [prompt_tuned, llama4])
def test_left_padding_that_the_model_counts_is_named(build):
    warnings.filterwarnings("ignore", "Position ids|The (head|trunk) cannot")
    model = build()
    ids = torch.tensor([[0, 0, 0, 5, 6, 7, 8, 9], [11, 12, 13, 14, 15, 16, 17, 18]])
    mask = all_but_the_first(ids > 0)
    with pytest.warns(UserWarning, match="The padding before a row"):
        logp = causal_lm_logprobs(model, ids, mask, attention_mask=ids > 0)
    torch.testing.assert_close(logp[0, 4:], padded_logprobs(model, ids[:1, 3:])[0, 1:])


def double_the_first_column(module, args, output):
    return torch.cat([2 * output[:, :1], output[:, 1:]], 1)


@pytest.mark.parametrize("where", ["a layer", "an MLP", "every module"])
def test_a_hook_that_is_added_later_is_noticed_and_so_is_its_removal(where):
    model = tiny_model()
    layer = model.model.layers[0]
    loss_of(model)

    if where == "every module":
        handle = nn.modules.module.register_module_forward_hook(
            lambda module, *rest: double_the_first_column(module, *rest) if module is layer else None
        )
    else:
        handle = (layer if where == "a layer" else layer.mlp).register_forward_hook(double_the_first_column)
    with handle:
        warnings.filterwarnings("ignore", "The padding before")
        assert_as_one_at_a_time(model, batch=rollout(TREE))
        assert prepared(model).mode is trunk.Mode.SHARED

    with trunk_passes(model) as passes:
        loss_of(model, rollout(TREE))
    assert passes == [(distinct_prefixes(TREE), True)]  # The first trials still hold, and do not run again.


@pytest.mark.parametrize("kind", ["qwen2", "gemma2"])
def test_a_layer_that_is_replaced_by_its_copy_is_still_packed(kind):
    model = tiny_model(kind)
    loss_of(model)
    model.model.layers[1] = copy.deepcopy(model.model.layers[1])
    tokens = watch_tokens(model)
    assert_as_one_at_a_time(model, batch=rollout(TREE))
    assert tokens[-1] == distinct_prefixes(TREE)


class TokenBatchNorm(nn.BatchNorm1d):
    def forward(self, states):
        return super().forward(states.flatten(0, 1)).view_as(states)


@pytest.mark.parametrize("dropout", [0.0, 0.1])
def test_tokens_that_mix_only_in_training_mode_are_noticed(dropout):
    model = tiny_model(attention_dropout=dropout)
    model.model.layers[0].mlp = nn.Sequential(model.model.layers[0].mlp, TokenBatchNorm(32))
    assert prepared(model.eval()).mode is trunk.Mode.FLAT

    gradients = []
    with pytest.warns(UserWarning, match="its rows affect each other"):
        for pack in (True, False):
            torch.manual_seed(1)
            gradients.append(gradient(model, loss_of(model.train(), pack=pack)))
    assert relative_error(*gradients) < 1e-6


@pytest.mark.parametrize("kind", ["qwen2", "lfm2", "gemma2"])
@pytest.mark.parametrize("reentrant", [False, True])
def test_two_threads_may_each_run_a_forward_for_one_backward(kind, reentrant):
    """The batches have one shape, and each thread numbers its autograd nodes from 0."""
    model = tiny_model(kind)
    batches = [
        rollout([([9] * shared + [20 + n] * (5 - shared), [30 + n, 40], 1.0 + n) for n in range(3)])
        for shared in (2, 5)
    ]
    expected = gradient(model, sum(true_loss(model, batch) for batch in batches))

    model.train().gradient_checkpointing_enable({"use_reentrant": reentrant})
    losses = []
    for batch in batches:
        with concurrent.futures.ThreadPoolExecutor(1) as new_thread:
            losses.append(new_thread.submit(loss_of, model, batch).result())
    assert relative_error(gradient(model, sum(losses)), expected) < 5e-5


@pytest.mark.parametrize("pack", [True, False])
def test_positions_that_do_not_start_at_zero_are_the_models_own(pack):
    model = tiny_model("roberta", is_decoder=True, hidden_dropout_prob=0.0)
    assert_as_one_at_a_time(model, pack=pack)


PACKED_IDS = torch.arange(10, 23)[None]
PACKED_POSITIONS = torch.tensor([[*range(6), *range(7)]])


def test_samples_that_the_caller_packed_stay_apart_in_attention():
    model = tiny_model()
    logp = causal_lm_logprobs(model, PACKED_IDS, PACKED_POSITIONS > 0, position_ids=PACKED_POSITIONS)
    torch.testing.assert_close(logp[0, 7:], own_logprobs(model, PACKED_IDS[0, 6:])[0])


@pytest.mark.parametrize(("kind", "with_a_mask"), [("qwen3_5_text", False), ("lfm2", False), ("qwen2", True)])
def test_samples_that_the_caller_packed_and_that_would_leak_are_named(kind, with_a_mask):
    inputs = {"position_ids": PACKED_POSITIONS, "attention_mask": torch.ones_like(PACKED_IDS) if with_a_mask else None}
    with pytest.warns(UserWarning, match="The position_ids restart"):
        causal_lm_logprobs(tiny_model(kind), PACKED_IDS, PACKED_POSITIONS > 0, **inputs)


def test_an_image_placeholder_in_a_prompt_is_refused_and_one_that_was_sampled_is_text():
    model = tiny_vision_model()
    image = model.config.image_token_id
    mask = torch.tensor([[0, 0, 0, 1, 1]])
    with pytest.raises(ValueError, match=rf"image_token_id \({image}\)"):
        causal_lm_logprobs(model, torch.tensor([[model.config.vision_start_token_id, image, image, 7, 8]]), mask)

    for sampled in ([5, 6, 7, image, 8], [5, image, image, 7, 8]):  # The second has it in an earlier turn.
        logp = causal_lm_logprobs(model, torch.tensor([sampled]), mask)
        torch.testing.assert_close(logp[0, 3:], own_logprobs(model, sampled)[0][2:])


def test_doge_past_its_window_is_not_causal_by_itself_and_runs_as_it_is():
    model = tiny_model("doge", keep_window_size=20, attn_implementation="eager")  # Its SDPA was not causal in 5.17.
    ids = torch.randint(3, 97, (2, 60))
    assert (own_logprobs(model, ids[0])[0][:29] - own_logprobs(model, ids[0, :30])[0]).abs().max() > 0.01

    with pytest.warns(UserWarning, match="trunk cannot be packed for this batch.*keep_window_size"):
        logp = causal_lm_logprobs(model, ids, torch.ones(2, 59))
    torch.testing.assert_close(logp, padded_logprobs(model, ids)[:, 1:])
    assert_as_one_at_a_time(model, batch=rollout(TREE))


def test_a_default_dtype_changes_nothing(request):
    model = tiny_model()
    batch = rollout()
    expected = gradient(model, true_loss(model, batch))
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.bfloat16)
    loss, _ = loss_of(model, batch, return_stats=True)
    assert relative_error(gradient(model, loss), expected) < 5e-5
    assert prepared(model).mode is trunk.Mode.FLAT


@pytest.mark.parametrize("pack", [True, False])
def test_a_mask_for_each_pair_of_tokens_is_the_models_to_read(pack):
    model = tiny_model()
    ids = torch.randint(3, 97, (2, 6))
    allowed = torch.ones(2, 1, 6, 6, dtype=torch.bool).tril().triu(-2)
    logp = causal_lm_logprobs(model, ids, torch.ones(2, 5), attention_mask=allowed, pack=pack)
    torch.testing.assert_close(logp, padded_logprobs(model, ids, attention_mask=allowed)[:, 1:])


def halve_the_logits(module, args, output):
    output.logits = output.logits / 2


def halve_the_logits_if_there_are_any(module, args, output):
    if hasattr(output, "logits"):
        halve_the_logits(module, args, output)


@pytest.mark.parametrize("hook", [halve_the_logits, halve_the_logits_if_there_are_any])
def test_a_hook_that_reads_the_models_logits_gets_them(hook):
    model = tiny_model()
    model.register_forward_hook(hook)
    with pytest.warns(UserWarning, match="head cannot be fused, since a forward hook reads"):
        assert_as_one_at_a_time(model)
    assert prepared(model).mode is trunk.Mode.FLAT


def test_a_forward_that_was_patched_to_hide_its_arguments_is_still_flat():
    """verl patches Qwen's vision models in this way, and they then need positions on four axes."""
    model = tiny_vision_model()
    expected = gradient(model, true_loss(model, rollout(ROWS)))
    own_forward = type(model).forward

    def forward(self, input_ids=None, labels=None, **others):
        assert others["position_ids"].shape[0] == 4
        return own_forward(self, input_ids, **others)

    model.__class__ = type("Patched", (type(model),), {"forward": forward})
    assert relative_error(gradient(model, loss_of(model)), expected) < 5e-5
    assert prepared(model).mode is trunk.Mode.FLAT
