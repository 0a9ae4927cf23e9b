"""Times the sampling and the evaluation of examples/largest, with shared tokens run once and run for each row."""

import functools
from collections.abc import Iterator

import harness
import torch
from harness import Case, Contender, Setup

from tepo_trainer import load_problems, lora, models, recipes
from tepo_trainer.codec import Codec
from tepo_trainer.samplers.transformers import TransformersSampler


def cases(setup: Setup) -> Iterator[Case]:
    recipe, _ = recipes.resolve(["examples/largest/recipe.yaml", f"bf16={setup.dtype == torch.bfloat16}"])
    codec = Codec(recipe)
    model = models.load_model(recipe).to(setup.device)
    lora.add(model, recipe)
    sampler = TransformersSampler(recipe, codec, model, True)
    decoders = {"once": sampler.decode, "for each row": sampler.decode._replace(shares=False)}

    def sample(decoder: str, prompts: list[list[int]], count: int, temperature: float) -> None:
        sampler.decode = decoders[decoder]
        sampler.sample(prompts, count, temperature, seed=0)

    prompts = codec.encode(load_problems(*recipe.eval_data))[: 2 if setup.quick else 64]
    works = {
        "an evaluation": (prompts, 1, 0.0),
        "a round": (prompts[: recipe.prompts_per_step], recipe.group_size, 1.0),
    }
    for title, work in works.items():
        contenders = [Contender(name, functools.partial(sample, name, *work)) for name in decoders]
        yield harness.race(title, contenders, setup)


def main() -> None:
    args, setup = harness.arguments(harness.parser(__doc__))
    harness.run(cases(setup), args.output, setup)


if __name__ == "__main__":
    main()
