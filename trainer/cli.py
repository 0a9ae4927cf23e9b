"""The `tepo` command. Heavy libraries load only once the arguments are known to be good."""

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


def _eval(args: argparse.Namespace) -> int:
    from .evaluation import folder, options, scores

    chosen = options.resolve(args.model, args.arguments)
    if chosen.regrade and chosen.output_dir:
        print(scores.table(folder.regrade(Path(chosen.output_dir))))
        return 0
    from .evaluation.run import evaluate

    evaluate(chosen)
    return 0


def _report(args: argparse.Namespace) -> int:
    from . import report

    report.write(args.runs, args.output)
    print(f"Saved {args.output}.")
    return 0


def _parser() -> argparse.ArgumentParser:
    from . import recipes, settings
    from .evaluation.options import Options

    parser = argparse.ArgumentParser("tepo", description="Train language models with TEPO, and evaluate them.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, keys: str = "") -> argparse.ArgumentParser:
        epilog, layout = keys and f"keys, with their defaults:\n{keys}", argparse.RawDescriptionHelpFormatter
        return commands.add_parser(name, help=summary, description=summary, epilog=epilog, formatter_class=layout)

    resume = f"\n  {'resume=false':32}Continue the run in output_dir, with its saved recipe."
    train = command(
        "train", "train a model; by default a tiny one, on addition", settings.describe(recipes.Recipe) + resume
    )
    names = f"a YAML file or one of {', '.join(recipes.BUILT_IN)}; later ones override earlier ones"
    train.add_argument("arguments", nargs="*", metavar="RECIPE | key=value", help=names)
    train.set_defaults(run=_train)

    evaluate = command("eval", "evaluate a model; by default on the paper's benchmarks", settings.describe(Options))
    evaluate.add_argument("model", metavar="MODEL", help="a hub id or a local folder")
    formats = "a recipe, such as chat or a run's recipe.yaml, gives its prompt format alone"
    evaluate.add_argument("arguments", nargs="*", metavar="RECIPE | key=value", default=[], help=formats)
    evaluate.set_defaults(run=_eval)

    report = command("report", "compare runs on one HTML page")
    report.add_argument("runs", nargs="+", metavar="RUN", type=Path, help="the output_dir of tepo train or tepo eval")
    report.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="default: report.html")
    report.set_defaults(run=_report)
    return parser


def main(argv: list[str] | None = None) -> int:
    if argv is None and "OMP_WAIT_POLICY" not in os.environ:  # as the command, before torch loads OpenMP
        os.environ.setdefault(
            "GOMP_SPINCOUNT", "1000"
        )  # threads that spin for long starve each other on a busy machine
    if missing := [module for module in _TRAIN_EXTRA if not find_spec(module)]:
        print(
            f"tepo: {missing[0]} is missing. In the tepo-kernels folder, run: pip install '.[train]'", file=sys.stderr
        )
        return 1
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a prompt that the terminal cannot show must not end a run
    argv = sys.argv[1:] if argv is None else argv
    args = _parser().parse_args([word for word in argv if not word.startswith("--local_rank=")])  # from `deepspeed`
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        try:
            return int(args.run(args))
        except (UserError, OSError) as error:
            print(f"tepo: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("tepo: interrupted. What was saved can be resumed.", file=sys.stderr)
            return 130
