"""A row's result depends on no other row, and the unusual batches here keep the packed trunk and the fused head."""

import copy
import sys
import warnings
import weakref
from unittest import mock

import pytest
import torch
from support.batches import relative_error
from support.images import (
    IMAGE_ROWS,
    STACKING_MODELS,
    image_batch,
    image_loss,
    tiny_vision_model,
    true_image_loss,
    work_done,
)
from support.models import LENGTH_DEPENDENT, own_logprobs, tiny_model
from support.rollouts import (
    assert_as_one_at_a_time,
    assert_same_gradients,
    fused_head,
    gradient,
    gradient_of_each_weight,
    loss_of,
    prepared,
    rollout,
    trunk_passes,
)

from tepo_kernels import FallbackWarning, trunk
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_microbatches, model_inputs_of_rows
from tepo_kernels.trunk.images import equality, splitting

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot", "ignore:The padding")


@pytest.mark.parametrize(("kind", "tokens"), [("LongRoPE", (5 + 0 + 2) + (5 + 3 + 6)), ("dynamic NTK", 7 + 8 + 11)])
def test_rows_share_a_prefix_only_if_they_have_the_same_frequencies(kind, tokens, device):
    model = tiny_model(kind).to(device)
    batch = rollout([([11, 12, 13, 14, 15], [40 + length] * (length - 5), 1.0) for length in (6, 8, 9, 12)])
    assert_as_one_at_a_time(model, batch=batch)
    with trunk_passes(model) as passes:
        loss_of(model, batch)
    assert passes == [(tokens, True)]

    options = {"input_ids": batch.ids, "response_mask": batch.mask, "attention_mask": batch.attended}
    assert len(causal_lm_microbatches(model, max_tokens=tokens, **options)) == 1
    assert len(causal_lm_microbatches(model, max_tokens=tokens - 1, **options)) == 2


@pytest.mark.parametrize("kind", LENGTH_DEPENDENT)
def test_pack_false_gives_the_frequencies_of_the_models_padded_pass(kind):
    model = tiny_model(kind)
    ids = torch.randint(3, 97, (2, 12))
    attended = torch.arange(12) < torch.tensor([[12], [5]])
    expected = copy.deepcopy(model)(ids, attended).logits[1, :4].log_softmax(-1).gather(1, ids[1, 1:5, None])
    logp = causal_lm_logprobs(model, ids, attended[:, 1:], attention_mask=attended, pack=False)
    torch.testing.assert_close(logp[1, :4], expected[:, 0])


PADDED_ON_THE_RIGHT = torch.tensor([[11, 12, 0, 0, 41, 42], [11, 12, 13, 14, 43, 44], [0, 0, 0, 0, 45, 46]])


@pytest.mark.parametrize("kind", ["qwen2", "gemma2", "lfm2"])
def test_a_row_with_an_empty_prompt_moves_no_other_row(kind):
    model = tiny_model(kind)
    ids = PADDED_ON_THE_RIGHT
    logp = causal_lm_logprobs(model, ids, torch.ones(3, 2), attention_mask=ids > 0)
    torch.testing.assert_close(logp[0], own_logprobs(model, [11, 12, 41, 42])[0][1:])
    torch.testing.assert_close(logp[2, 1:], own_logprobs(model, [45, 46])[0])
    torch.testing.assert_close(logp[2, :1], own_logprobs(model, [0, 45])[0])


def test_a_video_in_one_row_moves_no_other_row():
    model = tiny_vision_model("qwen2_5_vl")
    inputs = image_batch(model, IMAGE_ROWS[:1]).model_inputs
    ids = torch.tensor([[11, 12, 0, 0, 0, 0, 0, 0, 41, 42], [0, 94, 95, 95, 95, 95, 93, 0, 41, 42]])
    video = {"pixel_values_videos": inputs["pixel_values"], "video_grid_thw": inputs["image_grid_thw"]}
    with pytest.warns(FallbackWarning, match="pixel_values_videos cannot be split by row"):
        model_inputs = video | {"mm_token_type_ids": 2 * (ids == 95).long()}
        logp = causal_lm_logprobs(model, ids, torch.ones(2, 2), attention_mask=ids > 0, model_inputs=model_inputs)

    torch.testing.assert_close(logp[0], own_logprobs(model, [11, 12, 41, 42])[0][1:])
    alone = ids[1:, ids[1] > 0]
    logits = model(alone, mm_token_type_ids=2 * (alone == 95).long(), **video).logits[0, -3:-1]
    torch.testing.assert_close(logp[1], logits.log_softmax(-1)[[0, 1], [41, 42]])


@pytest.mark.parametrize("kind", STACKING_MODELS)
def test_images_that_are_stacked_or_have_marks_between_their_lines_are_packed(kind, device):
    model = tiny_vision_model(kind)
    rows = [([11, "cat", "dog", 12], [41], 1.0), ([11, "map", 12], [42], -1.0), ([11, 12], [43], 0.5)]
    batch = image_batch(model, [*rows, ([11, "cat", "dog", 12], [44], 0.3)])
    expected = gradient(model, true_image_loss(model, batch))
    assert relative_error(gradient(model, image_loss(model.to(device), batch)), expected) < 5e-5
    with work_done(model) as work:
        image_loss(model, batch)
    pixels = batch.model_inputs["pixel_values"]
    assert work["pixels"] == [3 * pixels.shape[-3:].numel()] and prepared(model).image_mode is trunk.Mode.FLAT


def test_tiles_whose_placeholders_the_config_does_not_give_are_not_guessed():
    model = tiny_vision_model("llava")
    ids = torch.full((2, 4), model.config.image_token_id)
    media = trunk.read_media(model.config, ids, None, {"pixel_values": torch.ones(2, 2, 3, 4, 4)})
    assert "how many placeholders a tile" in media.reason


@pytest.mark.parametrize("has_images", [True, False])
def test_an_idle_tower_gets_what_the_models_own_pass_gives_it(has_images):
    model = tiny_vision_model("llava")
    batch = image_batch(model, [IMAGE_ROWS[3], IMAGE_ROWS[8]] if has_images else [IMAGE_ROWS[3]])
    expected = gradient_of_each_weight(model, true_image_loss(model, batch))
    assert (expected["model.multi_modal_projector.linear_1.weight"] is not None) == has_images
    assert_same_gradients(gradient_of_each_weight(model, image_loss(model, batch)), expected)


@pytest.mark.parametrize("shape", [(7, 14), (1, 15), (15,), (7, 1, 15, 14)])
def test_a_misshapen_attention_mask_is_refused_with_both_shapes(shape):
    batch = rollout()
    message = rf"attention_mask is \{list(shape)} but input_ids is \[7, 15]"
    for function in (causal_lm_logprobs, lambda *args, **named: causal_lm_microbatches(*args, max_tokens=9, **named)):
        with pytest.raises(ValueError, match=message):
            function(tiny_model(), batch.ids, batch.mask, attention_mask=torch.ones(shape))


@pytest.mark.parametrize("max_tokens", [sys.maxsize, 10**30])
def test_no_limit_gives_one_micro_batch(max_tokens):
    batch = rollout()
    (rows,) = causal_lm_microbatches(tiny_model(), batch.ids, batch.mask, max_tokens=max_tokens)
    assert len(rows) == len(batch.ids)


@pytest.mark.parametrize("where", ["with the model", "on the disk", "on the host"])
def test_a_model_that_accelerate_has_dispatched_keeps_the_fused_head(where, device, tmp_path, monkeypatch):
    accelerate = pytest.importorskip("accelerate")
    monkeypatch.setattr(torch.accelerator, "empty_cache", lambda: None)  # The simulated GPU has no cache.
    model = tiny_model().to(device)
    expected = gradient(model, loss_of(model))
    if where == "on the disk":
        accelerate.disk_offload(model.lm_head.requires_grad_(False), tmp_path, execution_device=device)
        expected = expected[: -model.lm_head.weight.numel()]
    else:
        place = "cpu" if where == "on the host" else device
        accelerate.hooks.add_hook_to_module(model.lm_head, accelerate.hooks.AlignDevicesHook(place))
        model.lm_head.to(place)
    accelerate.hooks.add_hook_to_module(model, accelerate.hooks.AlignDevicesHook(io_same_device=True))

    with fused_head() as fused:
        loss = loss_of(model)
    found = torch.cat([each.flatten().cpu() for each in gradient_of_each_weight(model, loss).values()])
    assert fused.call_count == 1 and loss.device.type == torch.device(device).type
    assert relative_error(found, expected) < 5e-5


def test_a_fallback_can_be_made_an_error_every_time():
    model = tiny_model()
    model.lm_head.register_forward_hook(lambda *_: None)
    for _ in range(2):
        with warnings.catch_warnings(), pytest.raises(FallbackWarning, match="head cannot be fused"):
            warnings.simplefilter("error", FallbackWarning)
            loss_of(model)


def test_a_steps_inputs_are_read_once_and_again_after_they_change_and_are_not_kept():
    model = tiny_vision_model("llava")
    batch = image_batch(model, IMAGE_ROWS[:4])
    ids = batch.rollout.ids
    inputs = {"pixel_values": batch.model_inputs["pixel_values"].clone()}
    with mock.patch.object(splitting, "_images", side_effect=splitting._images) as split:
        found = [model_inputs_of_rows(model, ids, inputs, torch.tensor([row])) for row in range(4)]
        assert split.call_count == 1 and found[3] == {}
        ids.copy_(ids.flip(0))
        assert model_inputs_of_rows(model, ids, inputs, torch.tensor([0])) == {}

    pixels = weakref.ref(inputs.pop("pixel_values"))
    assert pixels() is None and not splitting._last_step


@pytest.mark.parametrize("axis", [-1, -2])
def test_a_sprite_that_moves_gives_each_frame_another_checksum(axis):
    frame = torch.zeros(1, 3, 300, 300)
    frame[..., :4, :4] = 1
    assert len({int(equality.checksum(frame.roll(step, axis))) for step in range(290)}) == 290
