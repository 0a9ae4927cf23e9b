"""The host waits for a GPU a few times in each call, however large the model and the batch are."""

import pytest
import torch
from support.devices import beside, waits_of
from support.images import IMAGE_ROWS, image_batch, image_loss, tiny_vision_model
from support.models import SETTINGS, tiny_model
from support.rollouts import TREE, loss_of, prepared, rollout

from tepo_kernels import trunk
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_logprobs_at

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot")
MORE_ROWS = [*TREE, *(([80 + row, 5], [6, 7, 8], 1.0) for row in range(7))]
WINDOWS_OF_TWO_ROWS = {"max_logits_bytes": 2 * 2 * 97}


def checkpointed_model(kind, device, layers=2):
    layer_types = SETTINGS.get(kind, {}).get("layer_types")
    settings = {} if layer_types is None else {"layer_types": layer_types * (layers // 2)}
    model = tiny_model(kind, num_hidden_layers=layers, **settings).to(device, torch.bfloat16).train()
    model.gradient_checkpointing_enable({"use_reentrant": False})
    return model


def waits_for_logprobs(model, rows, **options):
    ids, attended, mask, _ = beside(model, rollout(rows))
    return waits_of(lambda: causal_lm_logprobs(model, ids, mask, attention_mask=attended, **options).sum().backward())


def ours(waits):
    return [wait for wait in waits if "/tepo_kernels/" in wait]


@pytest.mark.parametrize("kind", ["qwen2", "gemma3_text", "gemma2", "lfm2", "qwen3_5_text"])
def test_the_waits_for_logprobs_do_not_grow_with_layers_rows_pieces_or_windows(gpu_device, kind):
    """We read the batch, the check of the head, and the upstream gradient. A hybrid's own code reads its mask."""
    small = waits_for_logprobs(checkpointed_model(kind, gpu_device), TREE)
    model = checkpointed_model(kind, gpu_device, layers=4)
    large = waits_for_logprobs(model, MORE_ROWS, max_layer_tokens=8, **WINDOWS_OF_TWO_ROWS)
    assert len(ours(small)) == 3, small
    assert len(large) == len(small), large
    if kind == "gemma2":  # It builds its own masks, and waits for those as it does without us.
        assert prepared(model).mode is trunk.Mode.SHARED
    else:
        assert prepared(model).cutting.paths
        assert len(large) <= 4, large


def test_positions_and_chosen_ids_add_no_wait(gpu_device):
    model = checkpointed_model("qwen2", gpu_device)
    ids, attended, mask, _ = beside(model, rollout(TREE))
    chosen = torch.randint(97, (*ids.shape, 3), device=gpu_device)
    options = {"attention_mask": attended, "position_ids": (attended.cumsum(1) - 1).clamp(min=0)}
    waits = waits_of(lambda: causal_lm_logprobs_at(model, ids, chosen, mask, **options).sum().backward())
    assert len(waits) == 3, waits


def test_the_loss_also_waits_for_the_advantages_and_for_its_sequences(gpu_device):
    model = checkpointed_model("qwen2", gpu_device)
    for rows, options in ((TREE, {}), (MORE_ROWS, {"max_layer_tokens": 8, **WINDOWS_OF_TWO_ROWS})):
        batch = beside(model, rollout(rows))
        waits = waits_of(lambda: loss_of(model, batch, **options).backward())  # noqa: B023
        assert 0 < len(waits) <= 5, waits


@pytest.mark.parametrize("candidates", [3, 60], ids=["gathered", "dense"])
def test_the_waits_for_a_support_do_not_grow_with_the_windows(gpu_device, candidates):
    model = checkpointed_model("qwen2", gpu_device)
    counts = torch.full(rollout(TREE).ids.shape, candidates, device=gpu_device)
    support = torch.arange(candidates, device=gpu_device).repeat(counts.numel()), counts
    one_window = waits_for_logprobs(model, TREE, support=support)
    assert len(waits_for_logprobs(model, TREE, support=support, **WINDOWS_OF_TWO_ROWS)) == len(one_window) <= 14


@pytest.mark.parametrize("kind", ["gemma3", "qwen3_vl", "llava"])
def test_our_waits_do_not_grow_with_the_images(gpu_device, kind):
    model = tiny_vision_model(kind)
    batches = [image_batch(model, rows) for rows in (IMAGE_ROWS[:3], IMAGE_ROWS)]
    model.to(gpu_device)

    def our_waits(batch):
        on_the_device = batch._replace(**beside(model, {"rollout": batch.rollout, "model_inputs": batch.model_inputs}))
        return ours(waits_of(lambda: image_loss(model, on_the_device)))

    few, many = map(our_waits, batches)
    assert 0 < len(few) == len(many) <= 9, many
    assert prepared(model).image_mode is trunk.Mode.FLAT
