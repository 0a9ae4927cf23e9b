"""How often the grader rewards a wrong answer: changes each gold answer of some problem files, and grades that.

python benchmarks/grader_check.py problems.jsonl ...
"""

import argparse
import random
import re

from tepo_trainer import is_correct, load_problems
from tepo_trainer.grading import latex, numbers

# Each changes any value but zero and infinity, or takes back the answer.
SUFFIXES = [
    "q", r"\mathrm{i}", r"\mathrm{e}^{2}", r"\text{ million}", r"\text{ or more}", r"\text{ squared}+q", "(3)",
    r"\binom{4}{2}", r"\text{ if n is odd, }7\text{ otherwise}", r"\text{ thirds}", ":7:11", "+2m", r",\ldots",
]  # fmt: skip
PREFIXES = ["p^2+q^2=", "pq=", r"\text{not }", r"q\ne "]


def perturbations(gold: str, generator: random.Random, count: int) -> list[str]:
    """Up to `count` answers that look like the gold one, and say something else."""
    text = latex.bare(gold)
    found = [text + suffix for suffix in SUFFIXES] + [prefix + text for prefix in PREFIXES] + [f"{text}, {text}"]
    for digit in re.finditer(r"[2-8]", text):
        found.append(f"{text[: digit.start()]}{int(digit[0]) + 1}{text[digit.end() :]}")
    if (value := numbers.parse(re.split("[=,]", text)[-1])) == 0:
        found = [given for given in found if not given.startswith(text) or "," in given[len(text) :]]
    elif value is not None and text.isdigit() and value > 3:
        found += [f"{int(value) - 3}(3)", f"{int(value) - 3} 3.0", f"-{text}", f"{text}0"]
    elif text.isalpha() and len(text) > 2 and text != text[::-1]:
        found.append(text[::-1])
    return generator.sample(found, min(count, len(found)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--each", type=int, default=8, help="changes of each distinct gold answer")
    args = parser.parse_args()
    golds = sorted({problem.answer for file in args.files for problem in load_problems(file)})
    generator = random.Random(0)
    changed = [(given, gold) for gold in golds for given in perturbations(gold, generator, args.each)]
    scored = [(given, gold) for given, gold in changed if is_correct(rf"\boxed{{{given}}}", gold)]
    for given, gold in scored:
        print(f"{given!r} scores against {gold!r}")
    print(f"{len(scored)} of {len(changed):,} changed answers score, from {len(golds):,} distinct gold answers.")


if __name__ == "__main__":
    main()
