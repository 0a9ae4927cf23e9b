"""The grader knows names, options, reasoning and remarks by their form, in whatever words they come."""

import pytest
from checks.grader import REASONING, TWO_OPTIONS, swapped_values

from tepo_trainer import is_correct

# gold, right answers, wrong answers
ANSWERS = [
    (
        "5,6,9",
        ["g(1)=5, g(2)=6, g(3)=9", "g(2)=6, g(1)=5, g(3)=9", "b=6, a=5, c=9", "x_1=9, x_2=5, x_3=6", "x=9, x=6, x=5"],
        ["g(1)=5, g(2)=9, g(3)=6", "g(2)=5, g(1)=6, g(3)=9", "p=6, q=5, r=9", "a_2=9, a_4=6, a_8=5"],
    ),
    ("3, 8", [r"y_{\min}=3, y_{\max}=8", "w=3, h=8", "r_2=3, r_1=8"], [r"y_{\min}=8, y_{\max}=3", "AB=8, CD=3"]),
    (r"\{3, 8\}", ["a=8, b=3"], ["a=8, b=4"]),
    (
        "B",
        [
            r"\textbf{(B)}\ 12",
            r"\textbf{(B) }12",
            "B) II only",
            "B. I and II",
            r"\text{(B) A cat}",
            "(B) -3",
            "Option B",
        ],
        [r"\textbf{(C)}\ 12", "(B) or 12", "(B) is wrong", "(B) + 1", "(B)^2", "B - 5", "(B)(C)", "(B) 12, C", "b) 12"],
    ),
    (r"\textbf{(D)}\ \frac{1}{2}", ["D", "(D)", "(D) 0.5"], ["C", "(C) 0.5", "(D) 0.6"]),
    ("12", [r"\textbf{(B)}\ 12", "B) 12"], [r"\textbf{(B)}\ 13", "(B)", "(B) 12 or (C) 13"]),
    (
        "f(m)=m",
        [
            r"f(m)=m \quad \forall m \in \mathbb{N}",
            r"f(n)=n \text{ for all positive integers } n",
            r"f(m)=m,\ m\in\mathbb{Z}^+",
            r"\forall x \in \mathbb{Q}_{>0}: f(x) = x",
            r"f(m)=m \ (\forall m \in \mathbb{N}_0)",
            "f(m) = m for every natural number m",
        ],
        [
            r"f(m)=m \quad \forall m \in \{1, 2\}",
            r"f(m)=m \text{ for all even } m",
            r"f(m)=m \quad \forall m \in \mathbb{Z}_{>5}",
            r"f(m)=m \text{ for } m = 1",
            r"f(m)=2m \quad \forall m \in \mathbb{N}",
        ],
    ),
    (r"f(x)=x \text{ for all real } x", [r"f(x)=x, \forall x\in\mathbb{R}"], [r"f(x)=x, \forall x\in\mathbb{Z}"]),
    *(
        (f"{name}=9", ["9", f"{name}=3^2"], ["8", "x^2+y^2=9"])
        for name in (
            "[ABC]",
            "|AB|",
            "AB^2+CD^2",
            r"AB \cdot CD",
            r"\tan \angle ABC",
            r"P(A \cap B)",
            r"\text{Area}(ABC)",
            r"\lim_{n\to\infty} a_n",
        )
    ),
    ("x+y=9", [], ["9"]),
    (
        "15",
        [
            *(f"15 {unit}" for unit in ("red apples", "cups of flour", "years old", "apples left", "real roots")),
            *(rf"15\text{{ {unit}}}" for unit in ("dollars per person", "distinct ordered pairs", "degrees Celsius")),
        ],
        [
            *(f"15 {words}" for words in ("violates the constraints", "breaks rules", "fails badly", "contradicts it")),
            *(rf"15\text{{ {words}}}" for words in ("divided among friends", "ignoring repeats", "cm too short")),
            *(rf"15\text{{ {words}}}" for words in ("apples from baskets", "times seven", "sevenths", "gives zeros")),
        ],
    ),
    ("D", [r"\text{D}"], [rf"\text{{D {words}}}" for words in ("contradicts the premise", "fails", "breaks rules")]),
    ("$3$;$7$", ["3, 7", "3; 7", "3 and 7", "a=3, b=7"], ["7, 3", "7; 3", r"7\text{ and }3", "3"]),
    ("1, 2; 5", ["2, 1; 5", "1, 2, 5"], ["5; 1, 2", "5, 1, 2"]),
    ("x=1; y=2", ["y=2, x=1"], ["x=2; y=1"]),
    ("(1,2); (3,4)", ["(3,4), (1,2)"], ["(2,1), (3,4)"]),
    ("[0,3)", [r"[0,3) \text{ ft}", "[0, 3) meters", r"0 \le x < 3\text{ cm}"], [r"[0,3] \text{ ft}", "[0,3) or more"]),
    (r"(2,5)\text{ m}", ["(2,5)", r"(2,5)\text{ metres}"], [r"(2,5)\text{ cm}"]),
    (
        "f(x)=x+c",
        [
            r"f(x)=x+c,\ c\in\mathbb{R}",
            r"f(x)=x+c \quad (c \in \mathbb{R})",
            r"f(x)=x+c \text{ where } c \text{ is a constant}",
            "f(x) = x + c, where c is any real number",
            r"f(x)=x+c \text{ for some constant } c",
        ],
        [
            r"f(x)=x+c,\ c\in\mathbb{Z}",
            r"f(x)=x+c,\ c>0",
            r"f(x)=x+c,\ c\in\mathbb{R}^+",
            r"f(x)=2x+c,\ c\in\mathbb{R}",
        ],
    ),
    ("X^2+Y^2=9", [], ["9"]),
]


@pytest.mark.parametrize(("gold", "right", "wrong"), ANSWERS)
def test_an_answer_is_read_by_its_form(gold, right, wrong):
    for form in (r"So \boxed{%s}.", "Then\nAnswer: %s"):
        assert [given for given in right + wrong if is_correct(form % given, gold)] == right


@pytest.mark.parametrize("response", swapped_values("5,9,6"))
def test_named_values_score_only_in_the_order_of_their_names(response):
    assert is_correct(response, "9,5,6")
    assert not is_correct(response, "5,9,6")


@pytest.mark.parametrize("form", TWO_OPTIONS)
def test_a_second_option_scores_against_neither(form):
    assert not any(is_correct(form % ("B", "D"), gold) for gold in ("B", "D", "12", "13"))


@pytest.mark.parametrize("form", REASONING)
def test_an_answer_inside_reasoning_is_no_answer(form):
    assert not is_correct(form % "7", "7")


@pytest.mark.parametrize(
    "response",
    [
        r"<|channel|>analysis<|message|>\boxed{2}<|end|>"
        "<|start|>assistant<|channel|>final<|message|>Answer: 3<|return|>",
        r"analysisMaybe \boxed{2}.assistantfinalAnswer: 3",
        r"[THINK]\boxed{2}[/THINK]\boxed{3}",
        "<|channel>thought\n\\boxed{2}\n<channel|>\\boxed{3}",
        r"<seed:think>\boxed{2}</seed:think>\boxed{3}",
        r"<|begin_of_thought|>\boxed{2}<|end_of_thought|>\boxed{3}",
        r"<|content_thinking|>\boxed{2}<|end_message|><|content_text|>\boxed{3}<|end_message|>",
        "[Reasoning] It is simple.\nAnswer: 3<|endoftext|>",
        r"I will put it in \boxed{}: \boxed{3}",
        r"Use \boxed{ }, so: \boxed{3}",
        r"The form is \boxed{...}, and here \boxed{3}",
        r"\boxed{\phantom{2}} \boxed{3}",
        r"\boxed{3} stands in the \boxed{\text{}} that was asked for.",
        "\\boxed{?}\n\\boxed{3}",
        r"\boxed{3}. Next, put it in \boxed{}, in \mathrm{",
        "\\boxed{3}\nFinal Answer: as computed.",
        "\\boxed{3}\n**Final Answer:** The result has been derived in full.",
        "\\boxed{3}\nAnswer: see my working",
        "\\boxed{3}\nAnswer: Confirmed!",
        "\\boxed{3}\nFinal answer: That's it, I hope it helps.",
        "Answer: 3\nFinal Answer: the same",
        "Answer: 3. We are done.",
        "Answer: $3$. This completes the proof.",
        "Answer: 3; that was easy.",
        "Answer: 3, as desired.",
        "Answer: 3 - which is what we wanted",
        "Answer: 3. So Tom has 3 apples left.",
    ],
)
def test_the_answer_is_found(response):
    assert is_correct(response, "3") and not is_correct(response, "2")


@pytest.mark.parametrize(
    ("response", "gold"),
    [
        ("\\boxed{12}\nFinal Answer: there is no solution.", "12"),
        ("\\boxed{12}\nFinal Answer: it is thirteen.", "12"),
        ("\\boxed{12}\nFinal Answer: it is option C.", "12"),
        ("\\boxed{12}\nFinal Answer: it doesn't exist.", "12"),
        ("\\boxed{12}\nFinal Answer: right triangle", "12"),
        ("\\boxed{\\text{odd}}\nFinal Answer: it is even.", "odd"),
        ("Answer: 40. It is really 41.", "40"),
        ("Answer: 40. That is wrong.", "40"),
        ("Answer: 40. It is in thousands.", "40"),
        ("Answer: 5! We are done.", "5"),
        ("Answer: odd. It is even.", "odd"),
    ],
)
def test_words_that_give_another_value_are_no_remark(response, gold):
    assert not is_correct(response, gold)


@pytest.mark.parametrize(
    "response",
    [
        r"\boxed{14} was my first try. The right value is \boxed{\frac{3}{",
        r"\boxed{14}. No: \boxed{",
        r"\boxed{14}, or rather \fbox{15",
        "<answer>14</answer> Wait. <answer>15",
        "\\boxed{14}\n<answer>",
        "Answer: 14\nThat was wrong. \\boxed{1",
        "\\boxed{14} is too small.\n**Final Answer:**",
    ],
)
def test_a_last_mark_that_is_cut_off_leaves_no_answer(response):
    assert not is_correct(response, "14")


@pytest.mark.parametrize("unit", ["<think", "<|channel|>", "Answer: as computed\n", "x=\\boxed{} ", "\\boxed{. . "])
def test_a_response_that_repeats_a_form_is_judged_without_an_answer(unit):
    assert not is_correct(unit * 20_000, "3")
