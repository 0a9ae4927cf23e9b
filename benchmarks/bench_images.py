"""Times updates on prompts with an image, beside padded rows and beside TRL, and the search for equal images."""

import functools
import itertools
import tempfile
from collections.abc import Iterator
from typing import Any

import harness
import torch
import transformers
from contenders import trainers
from harness import Case, Contender, Outcome, Result, Setup, models, workloads
from harness.workloads import GROUP, VOCAB

from tepo_kernels._check.images import made_up_image, model_inputs_for
from tepo_kernels.integrations.transformers import causal_lm_tepo_loss
from tepo_kernels.trunk.images.equality import first_equal_of_each

IMAGE_ID = 3
PROMPT_TOKENS = 16
MEDIAN_RESPONSE = 34  # The mean is then 40.


def narrow(kind: str, setup: Setup) -> Any:
    """Returns the narrow Llama's sizes behind a tower of 4 layers, 256 wide. An image is 196 tokens."""
    text = dict(models.NARROW["llama"])
    tower = {"hidden_size": 256, "intermediate_size": 1024, "patch_size": 16}
    if kind == "llava":
        text |= {"model_type": "llama"}
        tower |= {
            "model_type": "clip_vision_model",
            "num_hidden_layers": 4,
            "num_attention_heads": 4,
            "image_size": 224,
        }
        others = {"image_token_index": IMAGE_ID, "image_seq_length": 196, "vision_feature_layer": -1}
    else:
        text |= {"rope_parameters": {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [12, 10, 10]}}
        tower |= {"depth": 4, "num_heads": 4, "out_hidden_size": 384, "deepstack_visual_indexes": [1]}
        others = {"image_token_id": IMAGE_ID, "video_token_id": 4, "vision_start_token_id": 5, "vision_end_token_id": 6}
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, text_config=text, vision_config=tower, **others)
    return transformers.AutoModelForImageTextToText.from_config(config, dtype=setup.dtype).to(setup.device).eval()


def groups(setup: Setup) -> Iterator[Case]:
    """Runs forward and backward on two groups of 8, each with an image of its own. Every row has an advantage."""
    for kind in ("qwen3_vl", "llava"):
        model = narrow(kind, setup)
        images = [made_up_image(model, row // GROUP) for row in range(2 * GROUP)]
        rollout = workloads.groups(2, PROMPT_TOKENS, MEDIAN_RESPONSE)
        prompts = [image.ids + prompt for image, prompt in zip(images, rollout.prompts, strict=True)]
        batch = rollout._replace(prompts=prompts).padded(setup.device)
        inputs = model_inputs_for(model, batch.ids, images)

        run = functools.partial(_one_pass, model, batch, inputs)
        contenders = [Contender(f"pack={pack}", functools.partial(run, pack)) for pack in (True, False)]
        yield harness.race(f"{kind}: two groups", contenders, setup)


def _one_pass(model: Any, batch: workloads.Batch, inputs: dict[str, Any], pack: bool) -> Outcome:
    """Returns the gradient of the vision tower's first weight."""
    options = {"attention_mask": batch.attended, "model_inputs": inputs, "pack": pack}
    loss = causal_lm_tepo_loss(model, batch.ids, None, batch.adv, batch.mask, **options)
    return Outcome(torch.autograd.grad(loss, list(model.parameters()), allow_unused=True)[0])


def _save_llava(folder: str, setup: Setup) -> None:
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = ["<eos>", "w1", "w2", "<image>", *(f"w{number}" for number in range(4, VOCAB))]
    backend = Tokenizer(models.WordLevel({word: number for number, word in enumerate(words)}, unk_token="w1"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    names = {"pad_token": "<eos>", "eos_token": "<eos>", "extra_special_tokens": {"image_token": "<image>"}}
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=backend, padding_side="left", **names)
    template = (
        "{% for part in messages[0].content %}{{ '<image>' if part.type == 'image' else part.text }} {% endfor %}"
    )
    images = transformers.CLIPImageProcessorPil()
    transformers.LlavaProcessor(images, tokenizer, patch_size=16, chat_template=template).save_pretrained(folder)
    narrow("llava", setup).save_pretrained(folder)


def _in_trl(turn: trainers.Turn, name: str, folder: str, rows: int) -> None:
    from datasets import Dataset
    from PIL import Image

    problems = range(trainers.ROWS // GROUP)
    prompts = [[{"role": "user", "content": " ".join([f"w{300 + number}"] * PROMPT_TOKENS)}] for number in problems]
    images = [Image.effect_mandelbrot((224, 224), (-2, -1, 1 + number, 1), 50).convert("RGB") for number in problems]
    trainers.trl(turn, name, folder, rows, Dataset.from_dict({"prompt": prompts, "image": images}))


def updates(setup: Setup) -> Iterator[Case]:
    """Trains on one rollout of 5 groups of 8, none of them unanimous, in two updates. TRL's processor is timed too."""
    with tempfile.TemporaryDirectory() as folder:
        _save_llava(folder, setup)
        settings = [("PackedGRPOTrainer", 20), ("PackedGRPOTrainer", 4), ("GRPOTrainer", 1), ("GRPOTrainer", 4)]
        contenders = {
            f"{name}, {rows} rows": functools.partial(_in_trl, name=name, folder=folder, rows=rows)
            for name, rows in settings
        }
        with trainers.started(contenders, setup) as race:
            yield race("LLaVA in TRL", workloads.groups(5, PROMPT_TOKENS, MEDIAN_RESPONSE))


def equal_images(setup: Setup) -> Iterator[Case]:
    """Searches 64 groups of 8 images of 720p, which take 11 GB. The tower has the sizes of Qwen3-VL-2B's."""
    count = 16 if setup.quick else 512
    grid = torch.tensor([[1, 44, 80]], device=setup.device)
    pixels = torch.randn(count // GROUP, 44 * 80, 1536, device=setup.device).repeat_interleave(GROUP, 0)
    images = [{"pixel_values": each, "image_grid_thw": grid} for each in pixels]
    search = Contender(f"finding the equal ones among {count}", lambda: first_equal_of_each(images))
    case = harness.race("720p", [search], setup)

    sizes = {"depth": 2 if setup.quick else 24, "hidden_size": 1024, "intermediate_size": 4096, "out_hidden_size": 2048}
    config = transformers.AutoConfig.for_model("qwen3_vl", vision_config=sizes).vision_config
    tower = transformers.Qwen3VLVisionModel(config).to(setup.device, setup.dtype)
    tower.set_attn_implementation("sdpa")
    with torch.no_grad():
        one_image = harness.measure(lambda: tower(pixels[0], grid), setup.device)
    case.results.append(Result("encoding the distinct ones, from one", [count // GROUP * one_image.seconds]))
    yield case


def main() -> None:
    parts = {part.__name__: part for part in (groups, updates, equal_images)}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args, setup = harness.arguments(parser)

    harness.silence_transformers()
    harness.run(itertools.chain.from_iterable(parts[name](setup) for name in args.only), args.output, setup)


if __name__ == "__main__":
    main()
