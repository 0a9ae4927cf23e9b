"""A drawn model, a drawn batch and a drawn change between two calls give what one unpadded row at a time gives."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from peft import LoraConfig, get_peft_model
from support.batches import relative_error
from support.models import own_logprobs, tiny_model
from support.rollouts import gradient

from tepo_kernels.integrations.transformers import causal_lm_tepo_loss

KINDS = ["qwen2", "gemma3_text", "gemma2", "lfm2", "gpt_oss", "qwen3_5_text"]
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
    checkpointing,
    a_hook_that_knows_the_columns,
    a_hook_that_mixes_tokens,
    a_copied_layer,
    new_weights,
    an_adapter,
    eager_attention,
]


def assert_exact(model, ids, mask, adv):
    loss, stats = causal_lm_tepo_loss(
        model, ids, None, adv, mask, attention_mask=ids > 0, num_tokens=1, return_stats=True
    )
    expected_loss = 0
    for row, row_mask, row_adv, found in zip(ids, mask, adv, stats.logp, strict=True):
        logp = own_logprobs(model, row[row > 0])[0][row_mask[row > 0][1:]]
        torch.testing.assert_close(found[row_mask], logp, rtol=1e-4, atol=1e-4)
        expected_loss = expected_loss - row_adv * logp.sum()

    found, expected = gradient(model, loss), gradient(model, expected_loss)
    assert (found - expected).norm() < 1e-5 or relative_error(found, expected) < 1e-4


@pytest.mark.filterwarnings("ignore:The padding", "error:The (head|trunk) cannot")
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(first=batches(), change=st.sampled_from(CHANGES), second=batches())
def test_every_call_is_exact(kind, first, change, second):
    torch.manual_seed(0)
    model = tiny_model(kind)
    assert_exact(model, *first)
    assert_exact(change(model), *second)
