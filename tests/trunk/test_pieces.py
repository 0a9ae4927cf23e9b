"""Checkpointed layers that run a row in pieces give the model's own gradient, and really run in pieces."""

import collections
import contextlib
import copy
import gc
import math
import random
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
from support.batches import relative_error
from support.gpu_attention import gpu
from support.images import VISION_MODELS, image_batch, image_loss, tiny_vision_model, true_image_loss
from support.models import tiny_model
from support.rollouts import ROWS, TREE, distinct_prefixes, gradient, loss_of, observer, prepared, rollout, true_loss
from torch.utils.flop_counter import FlopCounterMode

from tepo_kernels import trunk
from tepo_kernels.trunk.handover import cuts, routes
from tepo_kernels.trunk.passes.flat.segments import Reach
from tepo_kernels.trunk.plan import tree

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "error:The trunk cannot")
ATTENTION = ["llama", "qwen3_moe", "gemma3_text", "gpt_oss"]
HYBRIDS = ["lfm2", "qwen3_5_text", "qwen3_next", "kimi_linear", "nemotron_h", "bamba", "falcon_h1"]


def checkpointed(model, offload=False, **options):
    model.train().gradient_checkpointing_enable({"use_reentrant": False} | options, offload=offload)
    return model


def watch_pieces(model, layer=0):
    """A list that grows by the tokens of each call of one layer's first norm, in backward too."""
    tokens = []
    norms = [module for name, module in model.get_decoder().layers[layer].named_children() if "norm" in name]
    norms[0].register_forward_pre_hook(observer(lambda _, args: tokens.append(args[0].shape[1])))
    return tokens


def assert_in_pieces(tokens, total, limit):
    """Each piece runs once in forward, and once more in backward, where the last goes first."""
    count = math.ceil(total / limit)
    assert len(tokens) == 2 * count and tokens[:count] == tokens[: count - 1 : -1]
    assert sum(tokens[:count]) == total and max(tokens) <= limit


def assert_exact(model, rows, limit, tolerance=5e-5, machine=contextlib.nullcontext):
    batch = rollout(rows)
    expected = gradient(model, true_loss(model, batch))
    tokens = watch_pieces(checkpointed(model))
    with machine():
        loss_of(model, batch)  # The trials run here.
        tokens.clear()
        found = gradient(model, loss_of(model, batch, max_layer_tokens=limit))
    assert_in_pieces(tokens, distinct_prefixes(rows), limit)
    assert relative_error(found, expected) < tolerance


def random_rows(seed):
    """Rows over three tokens, so that they fork often."""
    draw = random.Random(seed)

    def tokens(most):
        return [draw.choice([11, 12, 13]) for _ in range(draw.randint(2, most))]

    prompts = [tokens(9) for _ in range(2)]
    return [(draw.choice(prompts), tokens(12), draw.uniform(0.2, 1) * (-1) ** row) for row in range(7)]


@pytest.mark.parametrize("kind", ATTENTION + HYBRIDS)
@pytest.mark.parametrize(("rows", "limit"), [(TREE, 1), (ROWS, 7), (random_rows(0), 4), (random_rows(1), 19)])
def test_pieces_give_the_gradient_of_one_row_at_a_time(kind, rows, limit):
    assert_exact(tiny_model(kind, initializer_range=0.1), rows, limit, tolerance=2e-4)


@pytest.mark.parametrize("kind", ["llama", "gpt_oss", "lfm2", "qwen3_5_text", "nemotron_h"])
def test_so_they_do_on_a_second_device(gpu_device, kind):
    assert_exact(tiny_model(kind, initializer_range=0.1).to(gpu_device), random_rows(1), 19, tolerance=2e-4)


@pytest.mark.parametrize("kind", ["llama", "gemma3_text", "gpt_oss"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("rocm", [False, True])
def test_so_they_do_with_each_attention_of_a_gpu(kind, dtype, rocm):
    model = tiny_model(kind, initializer_range=0.1).to(dtype)
    devices = []

    @contextlib.contextmanager
    def machine():
        with gpu(rocm=rocm) as device:
            devices.append(device)
            yield

    assert_exact(model, random_rows(2), 9, 5e-5 if dtype == torch.float32 else 0.01, machine)
    assert ("varlen" in devices[0].calls) == (dtype == torch.float16 and not rocm)


@pytest.mark.parametrize("kind", VISION_MODELS)
@pytest.mark.parametrize("limit", [3, 16])
def test_so_they_do_with_images(kind, limit):
    model = tiny_vision_model(kind)
    batch = image_batch(model)
    expected = gradient(model, true_image_loss(model, batch))
    tokens = watch_pieces(checkpointed(model))
    image_loss(model, batch)
    total = tokens[-1]
    tokens.clear()

    found = gradient(model, image_loss(model, batch, max_layer_tokens=limit))
    an_image_that_stays_whole = 0 if kind == "llava" else 4  # The others mark their images with token types.
    assert len(tokens) == 2 * math.ceil(total / limit) and max(tokens) <= limit + an_image_that_stays_whole
    assert relative_error(found, expected) < 2e-4


def test_a_batch_that_fits_one_piece_runs_as_it_always_did():
    model = checkpointed(tiny_model("llama"))
    loss_of(model)
    with mock.patch.object(cuts, "cut", side_effect=AssertionError):
        loss_of(model, max_layer_tokens=distinct_prefixes(ROWS)).backward()
        with torch.no_grad():
            loss_of(model, max_layer_tokens=2)
        loss_of(model.eval(), max_layer_tokens=len(ROWS) * 100)


@pytest.mark.parametrize("kind", ["llama", "qwen3_moe"])
def test_no_product_runs_more_often_than_under_plain_checkpointing(kind):
    model = checkpointed(tiny_model(kind, experts_implementation="eager"))
    loss_of(model)

    def products(limit):
        with FlopCounterMode(display=False) as counter:
            loss_of(model, max_layer_tokens=limit).backward()
        return {op: flops for op, flops in counter.get_flop_counts()["Global"].items() if "mm" in str(op)}

    assert products(5) == products(1000) != {}


def test_dropout_is_repeated_in_backward():
    """With its random numbers fixed the loss is a plain function, whose slope must be the gradient's."""
    model = checkpointed(tiny_model("llama", attention_dropout=0.3, initializer_range=0.1).double())
    tokens = watch_pieces(model)

    def loss():
        torch.manual_seed(1)
        ids, attended, mask, adv = rollout(TREE)
        batch = trunk.Batch(ids, mask, attended)
        scorer = trunk.Scorer(prepared(model), batch, max_layer_tokens=5)
        return (trunk.logprobs(scorer, trunk.HeadOptions(), False).logp * adv[:, None]).sum()

    loss()
    weight = model.model.layers[0].self_attn.k_proj.weight
    tokens.clear()
    (grad,) = torch.autograd.grad(loss(), weight)
    assert max(tokens) <= 5

    step = 1e-3 * grad / grad.norm()
    weight.data += step
    above = loss().item()
    weight.data -= 2 * step
    assert (above - loss().item()) / 2e-3 == pytest.approx(grad.norm().item(), rel=2e-3)


@pytest.mark.parametrize("kind", ["qwen3_moe", "gpt_oss"])
def test_a_routers_loss_sees_every_token_of_every_layer(kind):
    model = checkpointed(tiny_model(kind))
    ids, attended, mask, _ = rollout(TREE)
    tokens = watch_pieces(model)

    def router_loss(layers):
        places = torch.arange(1, len(layers[0]) + 1)
        return sum((number + 1) * (logits.softmax(1)[:, 0] * places).sum() for number, logits in enumerate(layers))

    def gradient_with(limit):
        scorer = trunk.Scorer(prepared(model), trunk.Batch(ids, mask, attended), router_loss, limit)
        trunk.logprobs(scorer, trunk.HeadOptions(), False)
        return gradient(model, scorer.aux_loss)

    expected = gradient_with(1000)
    tokens.clear()
    assert relative_error(gradient_with(6), expected) < 1e-5 and max(tokens) <= 6


def long_row(tokens):
    ids = torch.randint(3, 97, (tokens + 1,), generator=torch.Generator().manual_seed(0)).tolist()
    return rollout([(ids[:7], ids[7:], 1.0)])


@pytest.mark.parametrize("autocast", [False, True])
def test_64_pieces_in_bf16_lose_no_precision(autocast):
    """If every token is the same, the pieces' gradients agree in sign, and a sum in bf16 would drift."""
    model = checkpointed(tiny_model("llama", initializer_range=0.05).to(torch.float32 if autocast else torch.bfloat16))
    batch = rollout([([5] * 7, [5] * 506, 1.0)])

    def errors(limit):
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            loss = loss_of(model, batch, max_layer_tokens=limit)
        found = torch.autograd.grad(loss, weights)
        return [relative_error(one.float(), other) for one, other in zip(found, expected, strict=True)]

    def mlp_weights(model):
        return list(model.model.layers[1].mlp.parameters())

    exact = copy.deepcopy(model).float()
    expected = torch.autograd.grad(true_loss(exact, batch), mlp_weights(exact))
    weights = mlp_weights(model)
    whole = errors(512)
    tokens = watch_pieces(model)
    in_pieces = errors(8)
    assert tokens[-64:] == [8] * 64
    for found, limit in zip(in_pieces, whole, strict=True):
        assert found < 1.25 * limit  # A sum in bf16 has more than three times the error.


def test_offloading_moves_each_key_once_and_keeps_none_behind():
    model = tiny_model("llama")
    batch = long_row(40)
    expected = gradient(model, true_loss(model, batch))
    checkpointed(model, offload=True)
    moves = collections.Counter()

    def counting_hooks(**_):
        def pack(tensor):
            moves[("out", *tensor.shape)] += 1
            return tensor.detach().clone()

        def unpack(tensor):
            moves[("in", *tensor.shape)] += 1
            return tensor

        return torch.autograd.graph.saved_tensors_hooks(pack, unpack)

    with mock.patch("transformers.modeling_utils.save_on_cpu", counting_hooks):  # The real ones need a GPU.
        loss_of(model, batch, max_layer_tokens=10)  # The trials run here.
        moves.clear()
        found = gradient(model, loss_of(model, batch, max_layer_tokens=10))
    assert relative_error(found, expected) < 5e-5

    layers, keys_and_values = 2, 2
    assert moves["out", 1, 10, 32] == layers * 4
    assert moves["out", 10, 2, 8] == moves["in", 10, 2, 8] == layers * keys_and_values * 3  # No piece follows the last.


@pytest.mark.parametrize("backward", [False, True])
def test_nothing_outlives_the_loss_without_the_garbage_collector(backward):
    from tepo_kernels.trunk.handover import between_pieces

    model = checkpointed(tiny_model("qwen3_5_text").bfloat16())
    loss_of(model)
    kept = []
    put = between_pieces.Handover.put

    def watched_put(self, *args):
        kept.append(weakref.ref(self))
        put(self, *args)

    gc.disable()
    try:
        with mock.patch.object(between_pieces.Handover, "put", watched_put):
            loss = loss_of(model, max_layer_tokens=5)
        assert kept and all(reference() for reference in kept)
        if backward:
            loss.backward()
        else:
            del loss
        assert not any(reference() for reference in kept)
    finally:
        gc.enable()
    assert not any("forward" in vars(module) or "weight" in vars(module) for module in model.modules())


def test_only_the_last_layers_are_cut_if_their_keys_are_large():
    """A layer's activations are about 9 x 32 + 6 x 48 numbers, and half of that holds 4 layers' keys and values."""
    model = checkpointed(tiny_model("llama", num_hidden_layers=6, num_key_value_heads=4, initializer_range=0.1))
    expected = gradient(model, true_loss(model, rollout()))
    whole, in_pieces = watch_pieces(model, 1), watch_pieces(model, 2)
    found = gradient(model, loss_of(model, max_layer_tokens=5))
    assert relative_error(found, expected) < 5e-5
    assert whole[-1] == distinct_prefixes(ROWS) and in_pieces[-1] <= 5
    assert prepared(model).describe()["layers"].startswith("the last 4 run in pieces")

    offloaded = checkpointed(tiny_model("llama", num_hidden_layers=6, num_key_value_heads=4), offload=True)
    assert prepared(offloaded).describe()["layers"].startswith("they run in pieces")


def with_a_function_of_its_own(model):
    for layer in model.model.layers:
        layer._gradient_checkpointing_func = lambda function, *args: function(*args)
    return model


def with_keys_shared_between_layers(_):
    layer_types = ["sliding_attention", "full_attention"] * 2
    settings = {"num_hidden_layers": 4, "num_kv_shared_layers": 2, "layer_types": layer_types, "head_dim": 8}
    settings |= {"vocab_size_per_layer_input": 97, "hidden_size_per_layer_input": 8, "global_head_dim": 8}
    return checkpointed(tiny_model("gemma4_text", **settings))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (with_a_function_of_its_own, "its checkpoint function is not torch's"),
        (lambda _: checkpointed(tiny_model("gemma2")), "the trunk is not flat"),
        (with_keys_shared_between_layers, ""),
    ],
)
def test_a_model_that_cannot_be_cut_runs_whole_and_says_why(change, reason):
    model = change(checkpointed(tiny_model("llama")))
    expected = gradient(model, true_loss(model, rollout()))
    assert relative_error(gradient(model, loss_of(model, max_layer_tokens=5)), expected) < 2e-4
    assert prepared(model).describe()["layers"].startswith(f"whole, since {reason}")


@pytest.mark.parametrize("limit", [0, -3, 2.5, True, "4096"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(ValueError, match="max_layer_tokens is"):
        loss_of(tiny_model("llama"), max_layer_tokens=limit)


@pytest.mark.parametrize("count", range(1, 10))
def test_a_cut_has_the_asked_number_of_pieces_and_spares_images(count):
    blocks = [slice(0, 6), slice(8, 12), slice(15, 20)]
    assert cuts.most_pieces(21, blocks) == 9
    pieces = cuts.cut(21, blocks, count)
    assert len(pieces) == count and [n for piece in pieces for n in range(21)[piece]] == list(range(21))
    assert all(piece.start < piece.stop for piece in pieces)
    assert not any(block.start < piece.start < block.stop for piece in pieces for block in blocks)


def test_a_piece_hands_on_only_what_a_later_one_sees():
    grown = tree.grow([np.array([1] * 6 + [2 + row] * 6) for row in range(3)])
    pieces = cuts.cut(24, None, 4)

    def handed_on(reach):
        return [
            route.tree.needed_later.tolist() for route in routes.routes(grown, pieces, reach, path=np.zeros(0, int))
        ]

    assert handed_on(Reach()) == [[0, 1, 2, 3, 4, 5], [], [], []]
    assert handed_on(Reach(window=3)) == [[4, 5], [], [], []]
