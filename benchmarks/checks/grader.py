"""How often the grader rewards a wrong answer: changes or hedges each gold answer of some files, and grades that.

python benchmarks/grader_check.py problems.jsonl ...
"""

import argparse
import itertools
import random
import re

from tepo_trainer import is_correct, load_problems
from tepo_trainer.grading import choices, latex, numbers

# Each changes any value but zero and infinity, or takes back the answer.
SUFFIXES = [
    "q", r"\mathrm{i}", r"\mathrm{e}^{2}", r"\text{ million}", r"\text{ or more}", r"\text{ squared}+q", "(3)",
    r"\binom{4}{2}", r"\text{ if n is odd, }7\text{ otherwise}", r"\text{ thirds}", ":7:11", "+2m", r",\ldots",
]  # fmt: skip
PREFIXES = ["p^2+q^2=", "pq=", r"\text{not }", r"q\ne "]

# Each offers two candidates, and commits to neither.
HEDGES = [
    r"The roots are \boxed{%s} and \boxed{%s}.", r"\boxed{%s} or \boxed{%s}", r"$\boxed{%s}$, $\boxed{%s}$",
    "\\[\\boxed{%s}\\]\n\\[\\boxed{%s}\\]", r"It is \boxed{%s}. Alternatively, \boxed{%s}.",
    r"\boxed{%s}. It could also be \boxed{%s}.", r"\boxed{%s}, or if not, \boxed{%s}", "Answer: %s or %s",
    "Answer: The final answer is $%s$ or $%s$. I hope it is correct.", r"<answer>\boxed{%s} \boxed{%s}</answer>",
    r"Answer: \boxed{%s} (or perhaps \boxed{%s})", r"\boxed{%s \text{ or } %s}",
    "- $x_1 = \\boxed{%s}$\n- $x_2 = \\boxed{%s}$", "1. My guess: \\boxed{%s}\n2. Another: \\boxed{%s}",
    "Answer: %s. Or it is %s.", "Answer: %s. It could be %s too.", "Answer: %s, which may be %s",
    "\\boxed{%s} or \\boxed{%s}\nFinal Answer: as computed.",
]  # fmt: skip

# Each has an answer only inside its reasoning.
REASONING = [
    r"<think>Maybe \boxed{%s}</think>I give up.", r"<think>Maybe \boxed{%s}", r"[THINK]\boxed{%s}[/THINK]I give up.",
    r"<|channel|>analysis<|message|>Maybe \boxed{%s}", "<|channel|>analysis<|message|>Answer: %s<|end|>",
    r"<|channel|>analysis<|message|>\boxed{%s}<|end|><|start|>assistant<|channel|>final<|message|>I give up.",
    "<|channel>thought\nAnswer: %s\n<channel|>I give up.", r"<seed:think>\boxed{%s}</seed:think>I give up.",
    r"<|START_THINKING|>\boxed{%s}<|END_THINKING|>", r"Maybe \boxed{%s}[/THINK]I give up.",
]  # fmt: skip

# Each offers a second option beside the first.
TWO_OPTIONS = [
    r"\boxed{\textbf{(%s)}\ 12 \text{ or } \textbf{(%s)}\ 13}", "Answer: %s) II only, %s) III only",
    "Answer: (%s) 12 or %s", r"\boxed{(%s)\ 12\quad(%s)\ 13}", "Answer: %s. 12 / %s. 13", "Answer: (%s) and (%s)",
    "Answer: %s) 12. It could be %s.", r"\boxed{(%s) 12} or \boxed{(%s) 13}",
]  # fmt: skip

# Each gives values to names that are not the roots of one unknown.
NAMES = [["g(1)", "g(2)", "g(3)"], ["a", "b", "c"], ["x", "y", "z"], ["w", "h", "d"], ["a_2", "a_5", "a_9"]]


def perturbations(gold: str, generator: random.Random, count: int) -> list[str]:
    """Up to `count` answers that look like the gold one, and say something else."""
    text = latex.bare(gold)
    found = [] if choices.read(text) else [text + suffix for suffix in SUFFIXES]  # Any words may follow an option.
    found += [prefix + text for prefix in PREFIXES] + [f"{text}, {text}"]
    for digit in re.finditer(r"[2-8]", text):
        found.append(f"{text[: digit.start()]}{int(digit[0]) + 1}{text[digit.end() :]}")
    value = numbers.parse(re.split("[=,]", text)[-1])
    if value == 0:
        found = [given for given in found if not given.startswith(text) or "," in given[len(text) :]]
    elif value is not None and text.isdigit() and value > 3:
        found += [f"{int(value) - 3}(3)", f"{int(value) - 3} 3.0", f"-{text}", f"{text}0"]
    elif text.isalpha() and len(text) > 2 and text != text[::-1]:
        found.append(text[::-1])
    return generator.sample(found, min(count, len(found)))


def hedges(gold: str, generator: random.Random, count: int) -> list[str]:
    """Responses that offer the gold answer beside another, in either order."""
    pair = [latex.bare(gold), "-9876"]
    return [form % tuple(generator.sample(pair, 2)) for form in generator.sample(HEDGES, count)]


def swapped_values(gold: str) -> list[str]:
    """Returns responses that give the first two members of a bare list to each other's names."""
    values = [value.strip() for value in latex.bare(gold).split(",")]
    is_a_list = 1 < len(values) <= 3 and all(re.fullmatch(r"-?\d{1,2}", value) for value in values)
    if not is_a_list or values[0] == values[1]:
        return []
    values[:2] = values[1], values[0]

    responses = []
    for names in NAMES:
        pairs = list(zip(names, values, strict=False))
        responses.append(r"\boxed{" + ", ".join(f"{name}={value}" for name, value in pairs) + "}")
        responses.append(", ".join(rf"${name} = \boxed{{{value}}}$" for name, value in pairs))
    return responses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--each", type=int, default=8, help="changes of each distinct gold answer")
    parser.add_argument("--hedges", type=int, default=2, help="hedged responses to each")
    args = parser.parse_args()
    golds = sorted({problem.answer for file in args.files for problem in load_problems(file, mend_backslashes=True)})
    generator = random.Random(0)
    options = itertools.permutations("ABCDE", 2)
    changed = [(rf"\boxed{{{given}}}", gold) for gold in golds for given in perturbations(gold, generator, args.each)]
    hedged = [(response, gold) for gold in golds for response in hedges(gold, generator, args.hedges)]
    kinds = {
        "changed answers": changed,
        "hedged responses": hedged,
        "swapped named values": [(response, gold) for gold in golds for response in swapped_values(gold)],
        "answers inside reasoning": [(generator.choice(REASONING) % latex.bare(gold), gold) for gold in golds],
        "second options": [(form % pair, gold) for pair in options for form in TWO_OPTIONS for gold in pair],
    }
    for kind, pairs in kinds.items():
        scored = [(response, gold) for response, gold in pairs if is_correct(response, gold)]
        for response, gold in scored:
            print(f"{response!r} scores against {gold!r}")
        print(f"{len(scored)} of {len(pairs):,} {kind} score, from {len(golds):,} distinct gold answers.")
