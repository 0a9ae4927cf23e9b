"""This is the `tepo` command. Heavy libraries load only once the arguments are known to be good."""

import argparse
import io
import os
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

from .errors import UserError

_TRAIN_EXTRA = ("transformers", "deepspeed", "math_verify", "matplotlib", "pyarrow", "pydantic", "tensorboard", "yaml")


def _train(args: argparse.Namespace) -> int:
    from . import recipes

    recipe, resume = recipes.resolve(args.arguments)
    from .training.loop import train

    return train(recipe, resume)


def _plan(args: argparse.Namespace) -> int:
    from . import recipes

    recipe, resume = recipes.resolve(args.arguments)
    from .training.plan.summary import plan

    plan(recipe, resume, args.ranks, args.gpu_gib)
    return 0


def _eval(args: argparse.Namespace) -> int:
    from .evaluation import folder, options, scores

    chosen = options.resolve(args.model, args.arguments)
    if chosen.regrade and chosen.output_dir:
        print(scores.table(folder.regrade(Path(chosen.output_dir))))
        return 0
    from .evaluation.run import evaluate

    evaluate(chosen)
    return 0


def _export(args: argparse.Namespace) -> int:
    from .training.run.export import export

    export(args.checkpoint.expanduser(), args.folder.expanduser())
    return 0


def _report(args: argparse.Namespace) -> int:
    from . import report

    report.write(args.runs, args.output)
    print(f"Saved {args.output}.")
    return 0


def _parser() -> argparse.ArgumentParser:
    from . import arguments, recipes
    from .evaluation.options import EvalOptions

    parser = argparse.ArgumentParser("tepo", description="Train language models with TEPO, and evaluate them.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, keys: str = "") -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"keys, with their defaults:\n{keys}" if keys else None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    recipe_keys = arguments.describe(recipes.Recipe)
    recipe_keys += f"\n  {'resume=false':32}Continue the run in output_dir, with its saved recipe."
    about_recipes = f"a YAML file or one of {', '.join(recipes.BUILT_IN)}; later ones override earlier ones"
    train = command("train", "train a model; by default a tiny one, on addition", recipe_keys)
    train.add_argument("arguments", nargs="*", metavar="RECIPE | key=value", help=about_recipes)
    train.set_defaults(run=_train)

    plan = command("plan", "check a run and estimate its memory, without loading weights", recipe_keys)
    plan.add_argument("arguments", nargs="*", metavar="RECIPE | key=value", help="those of tepo train")
    plan.add_argument("--ranks", type=int, default=1, help="how many the run will have; default: 1")
    plan.add_argument("--gpu-gib", type=float, help="the memory of each GPU; default: this machine's device")
    plan.set_defaults(run=_plan)

    about_formats = "a recipe, such as chat or a run's recipe.yaml, gives its prompt format alone"
    eval_keys = arguments.describe(EvalOptions)
    evaluate = command("eval", "evaluate a model; by default on the paper's benchmarks", eval_keys)
    evaluate.add_argument(
        "model", metavar="MODEL", help="a hub id, or a folder with a model, an adapter or a checkpoint"
    )
    evaluate.add_argument("arguments", nargs="*", metavar="RECIPE | key=value", default=[], help=about_formats)
    evaluate.set_defaults(run=_eval)

    export = command("export", "write a checkpoint as a model for from_pretrained")
    export.add_argument("checkpoint", metavar="CHECKPOINT", type=Path, help="such as RUN/checkpoints/step-10, or RUN")
    export.add_argument("folder", metavar="FOLDER", type=Path, help="under LoRA, it also gets the folder adapter")
    export.set_defaults(run=_export)

    report = command("report", "compare runs on one HTML page")
    report.add_argument("runs", nargs="+", metavar="RUN", type=Path, help="the output_dir of tepo train or tepo eval")
    report.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="default: report.html")
    report.set_defaults(run=_report)
    return parser


def _parsed(words: list[str]) -> argparse.Namespace:
    """Keys may also follow a flag such as --ranks, which argparse alone would refuse."""
    parser = _parser()
    args, rest = parser.parse_known_args(words)
    if rest and hasattr(args, "arguments") and not any(word.startswith("-") for word in rest):
        args.arguments += rest
        return args
    return parser.parse_args(words)


def _show_a_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(argv: list[str] | None = None) -> int:
    if argv is None:
        argv = sys.argv[1:]
        # Threads that spin for long starve each other on a busy machine. OpenMP reads this when torch loads.
        if "OMP_WAIT_POLICY" not in os.environ:
            os.environ.setdefault("GOMP_SPINCOUNT", "1000")

    for module in _TRAIN_EXTRA:
        if not find_spec(module):
            print(
                f"tepo: {module} is missing. In the tepo-kernels folder, run: pip install '.[train]'", file=sys.stderr
            )
            return 1
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A prompt that the terminal cannot show must not end a run.

    own_words = [word for word in argv if not word.startswith("--local_rank=")]  # DeepSpeed's launcher adds that.
    args = _parsed(own_words)
    with warnings.catch_warnings():
        warnings.showwarning = _show_a_warning
        try:
            return int(args.run(args))
        except (UserError, OSError) as error:
            print(f"tepo: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("tepo: interrupted. What was saved can be resumed.", file=sys.stderr)
            return 130
