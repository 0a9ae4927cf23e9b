"""Rows with images give the model's own gradient, and each image in a distinct prefix is encoded once."""

import copy
import datetime
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from peft import LoraConfig, get_peft_model
from support import forked
from support.batches import relative_error
from support.devices import waits_of
from support.gpu_attention import gpu
from support.images import (
    IMAGE_ROWS,
    VISION_MODELS,
    image_batch,
    image_loss,
    tiny_vision_model,
    true_image_loss,
    work_done,
)
from support.rollouts import gradient, prepared
from support.sharding import fsdp2, needs_deepspeed, whole_gradient, zero
from torch.nn.parallel import DistributedDataParallel

from tepo_kernels import trunk
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_microbatches, model_inputs_of_rows
from tepo_kernels.trunk.images import equality
from tepo_kernels.trunk.passes.flat import image_blocks

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot")
GROUPS = [([11, name, 12], [40 + n] * (2 + n), n - 1.5) for name in ("cat", "dog") for n in range(4)]


def assert_exact(model, batch, bare_model=None, bound=5e-5, **options):
    expected = gradient(model, true_image_loss(model, batch, bare_model))
    assert relative_error(gradient(model, image_loss(model, batch, **options)), expected) < bound


def work_of(model, batch):
    image_loss(model, batch)
    with work_done(model) as work:
        image_loss(model, batch)
    return work


@pytest.mark.parametrize("kind", VISION_MODELS)
def test_every_kind_of_row_in_one_batch(kind, device):
    model = tiny_vision_model(kind)
    batch = image_batch(model)
    expected = gradient(model, true_image_loss(model, batch))
    assert relative_error(gradient(model, image_loss(model.to(device), batch)), expected) < 5e-5
    assert prepared(model).image_mode is trunk.Mode.FLAT

    # Behind 11 there are a cat, a dog and two maps. Behind 21 there are a cat, a dog, and a map that both rows share.
    # LLaVA has no marks between two images, which then count as one.
    cat, map_ = (image.inputs["pixel_values"].numel() for image in batch.images_of_row[4])
    assert work_of(model, batch)["pixels"] == [4 * cat + (4 if kind == "llava" else 3) * map_]


@pytest.mark.parametrize("kind", VISION_MODELS)
def test_a_group_runs_its_image_and_its_prompt_once_and_another_image_is_not_merged_with_it(kind):
    model = tiny_vision_model(kind)
    batch = image_batch(model, GROUPS)
    ((image,), *_) = batch.images_of_row
    common = 1 if kind == "llava" else 2  # 11, and the mark that starts an image
    each_group = len(image.ids) + 2 - common + (1 + 2 + 3 + 4)
    assert work_of(model, batch) == {
        "pixels": [2 * image.inputs["pixel_values"].numel()],
        "tokens": [common + 2 * each_group],
    }
    assert_exact(model, batch, return_stats=False)


@pytest.mark.parametrize("kind", ["qwen3_vl", "gemma3"])
@pytest.mark.parametrize("setup", ["a frozen tower", "LoRA", "checkpointing", "pack=False", "stats"])
def test_the_set_ups_that_people_train_in(kind, setup):
    bare = model = tiny_vision_model(kind)
    batch = image_batch(model)
    if setup == "a frozen tower":
        model.get_encoder(modality="image").requires_grad_(False)
    if setup == "LoRA":
        model = get_peft_model(model, LoraConfig("CAUSAL_LM", target_modules="all-linear", init_lora_weights=False))
    if setup == "checkpointing":
        model.train().gradient_checkpointing_enable({"use_reentrant": False})

    expected = gradient(model, true_image_loss(model, batch, bare))
    result = image_loss(model, batch, pack=setup != "pack=False", return_stats=setup == "stats")
    assert relative_error(gradient(model, result[0] if setup == "stats" else result), expected) < 5e-5
    assert setup == "pack=False" or prepared(model).image_mode is trunk.Mode.FLAT


@pytest.mark.parametrize("kind", ["qwen3_vl", "gemma3"])
def test_on_a_gpu_in_16_bits(kind):
    model = tiny_vision_model(kind)
    batch = image_batch(model)
    expected = gradient(model, true_image_loss(model, batch))
    with gpu() as device, mock.patch.object(image_blocks, "scaled_dot_product_attention", device.sdpa):
        found = gradient(model, image_loss(model.half(), batch))
    assert relative_error(found, expected) < 0.02 and "varlen" in device.calls
    assert prepared(model).image_mode is trunk.Mode.FLAT


def test_a_model_in_the_shared_mode_takes_images_too():
    model = tiny_vision_model("gemma3")
    model.model.language_model.layers[0].register_forward_hook(lambda _, __, states: states.cumsum(1))
    assert_exact(model, image_batch(model))
    assert prepared(model).image_mode is trunk.Mode.SHARED


def test_a_tower_whose_images_affect_each_other_runs_the_batch_as_it_is():
    model = tiny_vision_model("llava")
    model.model.multi_modal_projector.register_forward_hook(lambda _, __, states: states.cumsum(0))
    batch = image_batch(model, GROUPS)
    with pytest.warns(UserWarning, match="cannot be packed for images"):
        found = gradient(model, image_loss(model, batch))
    assert relative_error(found, gradient(model, image_loss(model, batch, pack=False))) < 1e-6


def test_a_video_takes_the_models_own_path():
    model = tiny_vision_model("qwen2_5_vl")
    inputs = image_batch(model, GROUPS[:1]).model_inputs
    ids = torch.tensor([[11, 94, 95, 95, 95, 95, 93, 12, 41, 42]])
    video = {"pixel_values_videos": inputs["pixel_values"], "video_grid_thw": inputs["image_grid_thw"]}
    video["mm_token_type_ids"] = 2 * (ids == 95).long()
    with pytest.warns(UserWarning, match="pixel_values_videos cannot be split by row"):
        logp = causal_lm_logprobs(model, ids, torch.ones(1, 2), attention_mask=ids > 0, model_inputs=video)
    torch.testing.assert_close(logp[0], model(ids, **video).logits[0, -3:-1].log_softmax(-1)[[0, 1], [41, 42]])
    with pytest.raises(ValueError, match="pixel_values_videos cannot be split"):
        causal_lm_microbatches(model, ids, torch.ones(1, 2), max_tokens=9, model_inputs=video)


@pytest.mark.parametrize("kind", ["qwen3_vl", "gemma3"])
def test_pixels_that_do_not_match_the_placeholders_are_refused_with_both_counts(kind):
    model = tiny_vision_model(kind)
    batch = image_batch(model, GROUPS[:3])._replace(model_inputs=image_batch(model, GROUPS[:2]).model_inputs)
    with pytest.raises(ValueError, match=r"12 image placeholders, but the 2 images in pixel_values need 8"):
        image_loss(model, batch)


def test_the_processors_whole_output_is_refused_by_name():
    model = tiny_vision_model()
    batch = image_batch(model, GROUPS)
    with pytest.raises(ValueError, match="model_inputs holds input_ids"):
        image_loss(model, batch, model_inputs=batch.model_inputs | {"input_ids": batch.rollout.ids})


@pytest.mark.parametrize("kind", ["qwen3_vl", "llava"])
def test_micro_batches_keep_the_rows_of_an_image_together(kind):
    model = tiny_vision_model(kind)
    batch = image_batch(model, [GROUPS[row] for row in (0, 4, 1, 5, 2, 6, 3, 7)])
    ids, attended, mask, _ = batch.rollout
    options = {"attention_mask": attended, "model_inputs": batch.model_inputs}
    parts = causal_lm_microbatches(model, ids, mask, max_tokens=20, **options)
    assert sorted(part.tolist() for part in parts) == [[0, 2, 4, 6], [1, 3, 5, 7]]

    total = 0
    for rows in [*parts, parts[0][:0]]:
        part = batch._replace(rollout=[tensor[rows] for tensor in batch.rollout])
        total += image_loss(model, part, model_inputs=model_inputs_of_rows(model, ids, batch.model_inputs, rows))
    assert relative_error(gradient(model, total), gradient(model, true_image_loss(model, batch))) < 5e-5


def test_images_whose_checksums_collide_are_still_told_apart():
    first = torch.tensor([[1.0, float("nan")], [float("nan"), 1.0]])
    images = [first, first.flip(1), first.clone(), first.flip(1), torch.ones(2, 2)]
    assert equality.checksum(images[0]) == equality.checksum(images[1])
    assert equality.first_equal_of_each([{"pixel_values": image} for image in images]) == [0, 1, 0, 1, 4]


def test_equal_patches_on_another_grid_are_another_image():
    images = [{"pixel_values": torch.ones(8, 3), "grid": torch.tensor([grid])} for grid in ([2, 4], [4, 2], [2, 4])]
    assert equality.first_equal_of_each(images) == [0, 1, 0]


def test_the_host_waits_twice_for_all_images(gpu_device):
    images = [{"pixel_values": torch.full((4, 4), 0.1 * (n // 8), device=gpu_device)} for n in range(64)]
    assert equality.first_equal_of_each(images) == [n - n % 8 for n in range(64)]
    assert len(waits_of(lambda: equality.first_equal_of_each(images))) == 2


# The second rank's rows, while the first has `GROUPS`.
WITHOUT_AN_IMAGE = {
    "only text": [IMAGE_ROWS[3]],
    "no advantage": [IMAGE_ROWS[8]],
    "an image only where there is no advantage": [IMAGE_ROWS[3], IMAGE_ROWS[8]],
    "no row": [],
}
WRAPPERS = {
    "DDP": lambda: DistributedDataParallel,
    "FSDP2": fsdp2,
    "ZeRO-2": lambda: zero(2),
    "ZeRO-3": lambda: zero(3),
}


def failing_cases(kind):
    warnings.filterwarnings("error", "The (head|trunk) cannot")
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    failing = []
    for wrapper, make_wrapper in WRAPPERS.items():
        for case, rows in WITHOUT_AN_IMAGE.items():
            torch.manual_seed(0)
            plain = tiny_vision_model(kind)
            model = make_wrapper()(copy.deepcopy(plain))
            batch = image_batch(plain, (rows or GROUPS) if dist.get_rank() else GROUPS)
            if dist.get_rank() and not rows:
                batch = batch._replace(rollout=[tensor[:0] for tensor in batch.rollout], model_inputs={})
            true_image_loss(plain, image_batch(plain, GROUPS + rows)).backward()

            loss = 2 * image_loss(model, batch, return_stats=True)[0]
            model.backward(loss) if hasattr(model, "backward") else loss.backward()
            if not relative_error(whole_gradient(model), whole_gradient(plain)) < 5e-5:
                failing.append(f"{wrapper}, {case}")
    return failing


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["qwen3_vl", "gemma3"])
@needs_deepspeed
def test_a_rank_that_is_left_without_an_image_neither_hangs_nor_changes_the_gradient(kind):
    assert forked.call(failing_cases, kind, ranks=2) == [[], []]


def with_a_video_and_no_advantage_on_one_rank():
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    torch.manual_seed(0)
    plain = tiny_vision_model("qwen2_5_vl")
    batch = image_batch(plain, [([11, "cat", 12], [41, 42], 1.0)])
    ids = batch.rollout.ids.where(batch.rollout.ids != 96, 95)
    video = {"pixel_values_videos": batch.model_inputs["pixel_values"], "mm_token_type_ids": 2 * (ids == 95).long()}
    video["video_grid_thw"] = batch.model_inputs["image_grid_thw"]
    batch = batch._replace(rollout=batch.rollout._replace(ids=ids), model_inputs=video)

    errors = []
    models = [wrap(copy.deepcopy(plain)) for wrap in (fsdp2(), DistributedDataParallel)]
    image_loss(plain, batch, pack=False).backward()
    own_batch = batch._replace(rollout=batch.rollout._replace(adv=batch.rollout.adv * dist.get_rank()))
    for model in models:
        (2 * image_loss(model, own_batch)).backward()
        errors.append(relative_error(whole_gradient(model), whole_gradient(plain)))
    return max(errors)


def test_a_rank_with_no_advantage_still_runs_inputs_that_cannot_be_split():
    assert max(forked.call(with_a_video_and_no_advantage_on_one_rank, ranks=2)) < 5e-5
