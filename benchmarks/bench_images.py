"""Time updates on prompts with an image, beside padded rows and beside TRL, and time the search for equal images."""

import argparse
import contextlib
import functools
import tempfile
from typing import Any

import harness
import torch
import trainers
import transformers
import workloads
from turns import Cases, interleaved, show_and_save
from workloads import GROUP, VOCAB

from tepo_kernels._check.images import made_up_image, model_inputs_for
from tepo_kernels.integrations.transformers import causal_lm_tepo_loss
from tepo_kernels.trunk.images.equality import first_equal_of_each

IMAGE_ID = 3
PROMPT_TOKENS = 16
MEDIAN_RESPONSE = 34  # The mean is then 40.


def narrow(kind: str) -> Any:
    """Returns the narrow Llama's sizes behind a tower of 4 layers, 256 wide. An image is 196 tokens."""
    text = dict(workloads.SIZES)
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
    return transformers.AutoModelForImageTextToText.from_config(config).eval()


def groups(args: argparse.Namespace) -> Cases:
    """Runs forward and backward on two groups of 8, each with an image of its own. Every row has an advantage."""
    for kind in ("qwen3_vl", "llava"):
        model = narrow(kind).to(args.device)
        images = [made_up_image(model, row // GROUP) for row in range(2 * GROUP)]
        rows = workloads.groups(2, PROMPT_TOKENS, MEDIAN_RESPONSE)
        rows = rows._replace(prompts=[image.ids + prompt for image, prompt in zip(images, rows.prompts, strict=True)])
        batch = rows.padded(args.device)
        inputs = model_inputs_for(model, batch.ids, images)

        runs = {f"pack={pack}": functools.partial(_gradient, model, batch, inputs, pack) for pack in (True, False)}
        found, expected = (run() for run in runs.values())
        if not (found - expected).norm() < 1e-3 * expected.norm():
            raise SystemExit("The gradients disagree.")
        yield f"{kind}: two groups", interleaved(runs, args)


def _gradient(model: Any, batch: workloads.Batch, inputs: dict[str, Any], pack: bool) -> torch.Tensor:
    """Returns the gradient of the vision tower's first weight."""
    options = {"attention_mask": batch.attended, "model_inputs": inputs, "pack": pack}
    loss = causal_lm_tepo_loss(model, batch.ids, None, batch.adv, batch.mask, **options)
    return torch.autograd.grad(loss, list(model.parameters()), allow_unused=True)[0]


def _save_llava(folder: str) -> None:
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
    narrow("llava").save_pretrained(folder)


def _in_trl(turn: trainers.Turn, name: str, folder: str, rows: int) -> None:
    from datasets import Dataset
    from PIL import Image

    problems = range(trainers.ROWS // GROUP)
    prompts = [[{"role": "user", "content": " ".join([f"w{300 + number}"] * PROMPT_TOKENS)}] for number in problems]
    images = [Image.effect_mandelbrot((224, 224), (-2, -1, 1 + number, 1), 50).convert("RGB") for number in problems]
    trainers.trl(turn, name, folder, rows, Dataset.from_dict({"prompt": prompts, "image": images}))


def updates(args: argparse.Namespace) -> Cases:
    """Trains on one rollout of 5 groups of 8, none of them unanimous, in two updates. TRL's processor is timed too."""
    with tempfile.TemporaryDirectory() as folder:
        _save_llava(folder)
        settings = [("PackedGRPOTrainer", 20), ("PackedGRPOTrainer", 4), ("GRPOTrainer", 1), ("GRPOTrainer", 4)]
        contenders = {
            f"{name}, {rows} rows": functools.partial(_in_trl, name=name, folder=folder, rows=rows)
            for name, rows in settings
        }
        with contextlib.closing(trainers.Race(contenders)) as race:
            yield "LLaVA in TRL", race.run(workloads.groups(5, PROMPT_TOKENS, MEDIAN_RESPONSE), args.repeats)


def equal_images(args: argparse.Namespace) -> Cases:
    """Searches 64 groups of 8 images of 720p, which take 11 GB. The tower has the sizes of Qwen3-VL-2B's."""
    count = 16 if args.quick else 512
    grid = torch.tensor([[1, 44, 80]], device=args.device)
    pixels = torch.randn(count // GROUP, 44 * 80, 1536, device=args.device).repeat_interleave(GROUP, 0)
    images = [{"pixel_values": each, "image_grid_thw": grid} for each in pixels]
    found = interleaved({f"finding the equal ones among {count}": lambda: first_equal_of_each(images)}, args)

    sizes = {"depth": 2 if args.quick else 24, "hidden_size": 1024, "intermediate_size": 4096, "out_hidden_size": 2048}
    config = transformers.AutoConfig.for_model("qwen3_vl", vision_config=sizes).vision_config
    tower = transformers.Qwen3VLVisionModel(config).to(args.device)
    tower.set_attn_implementation("sdpa")
    with torch.no_grad():
        one = harness.seconds(lambda: tower(pixels[0], grid), args.device)
    yield "720p", found | {"encoding the distinct ones, from one": [(count // GROUP * one, None)]}


def main() -> None:
    parts = {part.__name__: part for part in (groups, updates, equal_images)}
    parser = harness.parser(__doc__, "bench_images")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.set_defaults(repeats=3)
    args = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()

    show_and_save((case for part in args.only for case in parts[part](args)), args, quick=args.quick)


if __name__ == "__main__":
    main()
