"""The TRL trainers on image files, with a real processor that needs only Pillow."""

from unittest import mock

import datasets
import pytest
import torch
from PIL import Image, ImageDraw
from support import forked
from support.batches import relative_error
from support.images import tiny_vision_model, work_done
from support.trl_runs import DEFAULTS, GRPO, RLOO, TEPO, Gradients
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import (
    AutoModelForImageTextToText,
    AutoProcessor,
    CLIPImageProcessorPil,
    Gemma3ImageProcessorPil,
    Gemma3Processor,
    LlavaProcessor,
    PreTrainedTokenizerFast,
)

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot", "error:.*it is slower")
TEMPLATE = (
    "{% for message in messages %}{% for part in message.content %}"
    "{{ 'IMAGE ' if part.type == 'image' else part.text + ' ' }}{% endfor %}{% endfor %}"
)
SPECIAL = {"image_token": "<image>", "boi_token": "<start>", "eoi_token": "<end>"}
PIXELS = 3 * 4 * 4


def save_model(folder, kind):
    words = ["<pad>", "<bos>", "<eos>", *(f"w{n}" for n in range(3, 93)), "<end>", "<start>", "w95", "<image>"]
    backend = Tokenizer(models.WordLevel({word: n for n, word in enumerate(words)}, unk_token="w3"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    names = {"pad_token": "<pad>", "bos_token": "<bos>", "eos_token": "<eos>", "extra_special_tokens": SPECIAL}
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, padding_side="left", **names)

    size = {"height": 4, "width": 4}
    if kind == "llava":
        images = CLIPImageProcessorPil(size={"shortest_edge": 4}, crop_size=size)
        processor = LlavaProcessor(images, tokenizer, patch_size=2, chat_template=TEMPLATE.replace("IMAGE", "<image>"))
    else:
        template = TEMPLATE.replace("IMAGE", "<start>")
        processor = Gemma3Processor(Gemma3ImageProcessorPil(size=size), tokenizer, template, image_seq_length=4)
    processor.save_pretrained(folder)
    torch.manual_seed(0)
    tiny_vision_model(kind).save_pretrained(folder)
    return str(folder)


def draw_problems(folder):
    """Two problems differ only in their pixels. The third has two images, and the fourth always gets one reward."""
    files = []
    for number, colour in enumerate(["red", "blue", "green"]):
        picture = Image.new("RGB", (32, 24), "white")
        ImageDraw.Draw(picture).ellipse((2 + 4 * number, 2, 20 + 4 * number, 20), fill=colour)
        picture.save(folder / f"{colour}.png")
        files.append(str(folder / f"{colour}.png"))
    prompts = [[{"role": "user", "content": text}] for text in ("w10 w11", "w10 w11", "w12", "w13 w14 w15")]
    return {"prompt": prompts, "images": [files[:1], files[1:2], files[1:], files[2:]]}


def reward(prompts, completion_ids, **_):
    return [
        float(sum(ids) % 5 * ("w13" not in str(prompt))) for prompt, ids in zip(prompts, completion_ids, strict=True)
    ]


def train(trainer_class, config_class, folder, problems, **options):
    model = AutoModelForImageTextToText.from_pretrained(folder)
    data = datasets.Dataset.from_dict(problems).cast_column("images", datasets.List(datasets.Image()))
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 4, "steps_per_generation": 4}
    sizes |= {"max_steps": 2, "generation_kwargs": {"suppress_tokens": [93, 94, 96]}}
    args = config_class(f"{folder}/run", **DEFAULTS | sizes | options)
    recorder = Gradients()
    trainer = trainer_class(
        model, reward, args, data, processing_class=AutoProcessor.from_pretrained(folder), callbacks=[recorder]
    )

    pixels = []
    training_step = trainer.training_step

    def counted(*args, **kwargs):
        with work_done(model) as work:
            loss = training_step(*args, **kwargs)
        pixels.extend(work["pixels"] if trainer.state.global_step else [])  # Step 2 has no trials and no sampling.
        return loss

    trainer.training_step = counted
    trainer.train()
    return recorder.steps, trainer.state.log_history[:-1], sum(pixels) // PIXELS


def compare(pair, folder, problems, **options):
    """Returns how many images each trainer encodes in its second step."""
    ours, our_log, our_images = train(pair.ours, pair.config, folder, problems, **options)
    theirs, their_log, their_images = train(pair.theirs, pair.config, folder, problems, **options)
    assert len(ours) == 2 and theirs[0].any() and max(map(relative_error, ours, theirs)) < 1e-4
    for found, expected in zip(our_log, their_log, strict=True):
        assert found["loss"] == pytest.approx(expected["loss"], abs=1e-4)
    return our_images, their_images


@pytest.mark.parametrize(
    ("kind", "pair", "options"),
    [("llava", GRPO, {}), ("gemma3", GRPO, {"beta": 0.1}), ("gemma3", TEPO, {}), ("llava", RLOO, {})],
    ids=["GRPO", "GRPO with KL", "TEPO", "RLOO"],
)
def test_the_gradient_is_trls_from_one_copy_of_each_groups_images(tmp_path, kind, pair, options):
    ours, theirs = compare(pair, save_model(tmp_path, kind), draw_problems(tmp_path), **options)
    assert theirs == 20 and ours in (5, 6)  # One group may be cut to fit a micro-batch.


def test_a_step_in_which_no_image_has_an_advantage_gives_the_tower_zeros(tmp_path):
    class KeepsNone(Gradients):
        def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
            gradients.append(model.model.multi_modal_projector.linear_1.weight.grad)

    gradients = []
    folder = save_model(tmp_path, "llava")
    problems = {name: 2 * column[3:] for name, column in draw_problems(tmp_path).items()}
    with mock.patch(f"{__name__}.Gradients", KeepsNone):
        train(GRPO.ours, GRPO.config, folder, problems, gradient_accumulation_steps=2, steps_per_generation=2)
    assert len(gradients) == 2 and all(each is not None and not each.any() for each in gradients)


def on_a_rank(folder, problems):
    return compare(GRPO, folder, problems, per_device_train_batch_size=2, log_entropy="trained")


@pytest.mark.slow
def test_on_two_ranks(tmp_path):
    counts = forked.call(on_a_rank, save_model(tmp_path, "gemma3"), draw_problems(tmp_path), ranks=2)
    ours, theirs = map(sum, zip(*counts, strict=True))
    assert theirs == 20 and ours <= 8
