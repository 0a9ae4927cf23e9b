"""A row gets what the model gives for it alone, unpadded and with no checkpointing.

The tests draw the model, the other rows, the cut into micro-batches, a fallback, and a change between two calls.
"""

import copy
import functools
import sys
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from peft import LoraConfig, get_peft_model
from support.images import image_batch, tiny_vision_model, true_image_loss
from support.models import own_logprobs, tiny_model
from support.rollouts import assert_same_gradients, gradient_of_each_weight, observer, prepared
from torch.utils.checkpoint import checkpoint

from tepo_kernels import FallbackWarning, trunk
from tepo_kernels.integrations.transformers import (
    causal_lm_logprobs,
    causal_lm_microbatches,
    causal_lm_tepo_loss,
    model_inputs_of_rows,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:The padding", "error:The (head|trunk) cannot", "ignore:None of the inputs"
)
KINDS = ["qwen2", "gemma3_text", "gemma2", "lfm2", "gpt_oss", "qwen3_5_text", "LongRoPE", "dynamic NTK"]
WIDTH = 14


@st.composite
def padded_row(draw):
    """Draws ids from so few that rows repeat and share prefixes. Padding, which is 0, may stand anywhere."""
    tokens = draw(st.lists(st.sampled_from([5, 6, 7]), min_size=2, max_size=WIDTH - 3))
    places = sorted(draw(st.permutations(range(WIDTH)))[: len(tokens)])
    if draw(st.booleans()):
        first = draw(st.integers(0, WIDTH - len(tokens)))
        places = list(range(first, first + len(tokens)))
    trained = [False, *(draw(st.booleans()) for _ in tokens[1:])]

    ids = torch.zeros(WIDTH, dtype=torch.long).index_put_((torch.tensor(places),), torch.tensor(tokens))
    mask = torch.zeros(WIDTH, dtype=torch.bool).index_put_((torch.tensor(places),), torch.tensor(trained))
    return ids, mask, draw(st.sampled_from([0.0, 1.0, -0.5]))


@st.composite
def batches(draw):
    rows = draw(st.lists(padded_row(), min_size=1, max_size=5))
    rows += draw(st.lists(st.sampled_from(rows), max_size=2))
    ids, mask, adv = zip(*rows, strict=True)
    return torch.stack(ids), torch.stack(mask), torch.tensor(adv)


def nothing(model):
    return model


def checkpointing(model):
    model.train().gradient_checkpointing_enable({"use_reentrant": False})
    return model


def _checkpointed_mixer(forward, *args, **kwargs):
    return checkpoint(functools.partial(forward, *args, **kwargs), use_reentrant=True)


def nested_checkpoints(model):
    """Each layer has a reentrant checkpoint, and so has whatever mixes the tokens inside it."""
    model.train().gradient_checkpointing_enable({"use_reentrant": True})
    for name, module in model.named_modules():
        if name.endswith(("self_attn", "linear_attn")) or (name.endswith(".conv") and name.count("conv") == 1):
            module.forward = functools.partial(_checkpointed_mixer, module.forward)
    return model


def a_hook_that_knows_the_columns(model):
    model.model.layers[0].register_forward_hook(lambda _, __, out: out * (1 + torch.arange(out.shape[1]) / 9)[:, None])
    return model


def a_hook_that_mixes_tokens(model):
    model.model.layers[0].register_forward_hook(lambda _, __, out: out.cumsum(1))
    return model


def a_copied_layer(model):
    model.model.layers[1] = copy.deepcopy(model.model.layers[1])
    return model


def new_weights(model):
    for parameter in model.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return model


def an_adapter(model):
    return get_peft_model(model, LoraConfig("CAUSAL_LM", target_modules=["v_proj"], init_lora_weights=False))


def eager_attention(model):
    model.set_attn_implementation("eager")
    return model


CHANGES = [
    nothing,
    a_hook_that_knows_the_columns,
    a_hook_that_mixes_tokens,
    a_copied_layer,
    new_weights,
    an_adapter,
    eager_attention,
]


CHECKPOINTS = [nothing, checkpointing, nested_checkpoints]
BUDGETS = st.sampled_from([1, 12, sys.maxsize])


def assert_exact(model, plain, batch, max_tokens, max_layer_tokens):
    """`plain` has the same weights, and no checkpoints."""
    ids, mask, adv = batch
    expected_logp = torch.zeros(ids.shape)
    for row, attended in enumerate(ids > 0):
        expected_logp[row, attended.nonzero()[1:, 0]] = own_logprobs(plain, ids[row, attended])[0]
    expected_logp = expected_logp * mask
    expected = gradient_of_each_weight(plain, -(adv[:, None] * expected_logp).sum())

    losses = []
    for rows in causal_lm_microbatches(model, ids, mask, attention_mask=ids > 0, max_tokens=max_tokens):
        options = {"attention_mask": ids[rows] > 0, "max_layer_tokens": max_layer_tokens}
        loss, stats = causal_lm_tepo_loss(
            model, ids[rows], None, adv[rows], mask[rows], num_tokens=1, return_stats=True, **options
        )
        torch.testing.assert_close(stats.logp, expected_logp[rows].detach(), rtol=1e-4, atol=1e-4)
        losses.append(loss)
    assert_same_gradients(gradient_of_each_weight(model, *losses), expected)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(
    first=batches(),
    change=st.sampled_from(CHANGES),
    checkpoints=st.sampled_from(CHECKPOINTS),
    second=batches(),
    max_tokens=BUDGETS,
    max_layer_tokens=st.sampled_from([None, 4]),
)
def test_every_call_is_exact(kind, first, change, checkpoints, second, max_tokens, max_layer_tokens):
    torch.manual_seed(0)
    model = tiny_model(kind)
    assert_exact(model, copy.deepcopy(model), first, sys.maxsize, None)
    model = change(model)
    plain = copy.deepcopy(model)
    assert_exact(checkpoints(model), plain, second, max_tokens, max_layer_tokens)


def gradient_from_hidden_states(model, batch, max_layer_tokens):
    """The loss reads the input of the last layer, as a value head would, and not the log-probs."""
    ids, mask, _ = batch
    states = []
    note = observer(lambda _, args: states.append(args[0]))
    with model.model.layers[-1].register_forward_pre_hook(note):
        causal_lm_logprobs(model, ids, mask, attention_mask=ids > 0, max_layer_tokens=max_layer_tokens)
    return gradient_of_each_weight(model, states[-1].sin().sum())


@pytest.mark.parametrize("kind", ["qwen2", "gemma2", "qwen3_5_text"])
@settings(max_examples=5)
@given(batch=batches(), checkpoints=st.sampled_from(CHECKPOINTS[1:]), max_layer_tokens=st.sampled_from([None, 4]))
def test_checkpoints_do_not_change_the_gradient_of_a_loss_on_hidden_states(kind, batch, checkpoints, max_layer_tokens):
    torch.manual_seed(0)
    model = tiny_model(kind)
    expected = gradient_from_hidden_states(model, batch, None)
    assert_same_gradients(gradient_from_hidden_states(checkpoints(model), batch, max_layer_tokens), expected)


ROWS_WITH_IMAGES = st.lists(
    st.tuples(
        st.lists(st.sampled_from([11, "cat", "dog", "map"]), max_size=3).map(lambda middle: [11, *middle, 12]),
        st.lists(st.sampled_from([41, 42]), min_size=1, max_size=3),
        st.sampled_from([0.0, 1.0, -0.5]),
    ),
    min_size=1,
    max_size=4,
).map(lambda rows: [*rows, ([13], [43], 1.0)])


@pytest.mark.parametrize("kind", ["idefics3", "smolvlm", "mistral3", "llava"])
@settings(max_examples=8)
@given(rows=ROWS_WITH_IMAGES, max_tokens=BUDGETS, falls_back=st.booleans())
def test_a_row_gets_its_own_images(kind, rows, max_tokens, falls_back):
    torch.manual_seed(0)
    model = tiny_vision_model(kind)
    batch = image_batch(model, rows)
    expected = gradient_of_each_weight(model, true_image_loss(model, batch))

    ids, attended, mask, adv = batch.rollout
    options = {"attention_mask": attended, "model_inputs": batch.model_inputs}
    losses = []
    for part in causal_lm_microbatches(model, ids, mask, max_tokens=max_tokens, adv=adv, **options):
        inputs = model_inputs_of_rows(model, ids, batch.model_inputs, part)
        with warnings.catch_warnings():
            if falls_back and inputs:  # Pixels that need a gradient are not split.
                warnings.simplefilter("ignore", FallbackWarning)
                inputs["pixel_values"].requires_grad_()
            options = {"attention_mask": attended[part], "model_inputs": inputs, "num_tokens": 1}
            losses.append(causal_lm_tepo_loss(model, ids[part], None, adv[part], mask[part], **options))
    assert_same_gradients(gradient_of_each_weight(model, *losses), expected)
    assert not batch.model_inputs or prepared(model).image_mode is trunk.Mode.FLAT
