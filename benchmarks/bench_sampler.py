"""Time the sampling and evaluation of examples/largest, running what prompts and responses share once, and for each."""

import functools

import harness
from turns import interleaved, show

from tepo_trainer import load_problems, lora, models, recipes
from tepo_trainer.codec import Codec
from tepo_trainer.samplers.transformers import TransformersSampler


def main() -> None:
    parser = harness.parser(__doc__, "bench_sampler")
    parser.set_defaults(repeats=3)
    args, (recipe, _) = parser.parse_args(), recipes.resolve(["examples/largest/recipe.yaml"])
    codec, model = Codec(recipe), models.load_model(recipe).to(args.device)
    lora.add(model, recipe)
    prompts, sampler = codec.encode(load_problems(*recipe.eval_data)), TransformersSampler(recipe, codec, model, True)
    decoders = {"once": sampler.decode, "for each row": sampler.decode._replace(shares=False)}

    def sample(name: str, chosen: list[list[int]], count: int, temperature: float) -> None:
        sampler.decode = decoders[name]
        sampler.sample(chosen, count, temperature, seed=0)

    works = {
        "an evaluation": (prompts[:64], 1, 0.0),
        "a round": (prompts[: recipe.prompts_per_step], recipe.group_size, 1.0),
    }
    for title, work in works.items():
        show(title, interleaved({name: functools.partial(sample, name, *work) for name in decoders}, args))


if __name__ == "__main__":
    main()
