import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from checks.grader import HEDGES, perturbations

from tepo_trainer import grading, is_correct
from tepo_trainer.grading import grade, sandbox

LONG = "7" * 6000

# gold, right answers, wrong answers
ANSWERS = [
    ("4.5e33", [r"4.5\times10^{33}", r"45 \cdot 10^{32}", "4.5E+33", r"4.5\times 10^{33}\text{ erg}"], ["4.5e32"]),
    (r"\frac{3}{2}\cdot 10^{-20}", ["1.5e-20"], ["1.6e-20", "0"]),
    ("0.00000001", ["1e-8", "10^{-8}", r"\frac{1}{10^8}"], ["0.00000003", "0", r"\frac{3}{10^8}", "x=0.00000003"]),
    ("(0.00000001, 1)", ["(10^{-8}, 1.0)"], ["(0.00000003, 1)", "(1, 0.00000001)"]),
    (r"\sqrt{2}\cdot 10^{-30}", [r"\frac{2}{\sqrt2 \cdot 10^{30}}"], [r"\sqrt{3}\cdot 10^{-30}"]),
    (r"\begin{pmatrix} 0.00000001 \\ 2 \end{pmatrix}", [r"\begin{pmatrix}10^{-8}\\2\end{pmatrix}"],
     [r"\begin{pmatrix} 0.00000003 \\ 2 \end{pmatrix}"]),
    ("025", ["25", "25.0", "+25", r"\text{25}", "x = 25", "5^2"], ["250", "2 5", "-25", ""]),
    ("25.0", ["25", r"\frac{50}{2}"], ["25.0000001"]),
    (r"\boxed{25}", ["25"], ["24"]),
    (r"336^\circ", ["336"], ["337"]),
    ("$69$,$84$", ["84, 69", "69,84"], ["84", "69, 84, 1"]),
    ("$100$,$200$", ["200, 100"], ["100200"]),
    ("9007199254740993", ["9,007,199,254,740,993", "2^{53}+1"], ["9007199254740992", "9007199254740992.0", "2^{53}"]),
    ("2^{53}+1", ["9007199254740993.0"], ["9007199254740992.0"]),
    (LONG, [f"0{LONG}"], [LONG[:-1] + "8"]),
    ("1625", ["1,625", r"1,\!625", r"\$1625"], ["162500", "16.25", "1.625"]),
    (r"\frac{1}{3}", ["1/3", r"\dfrac{2}{6}", "0.333333"], ["0.33", "0.333334"]),
    (r"\pi", ["3.141593"], ["3.14", r"\frac{22}{7}"]),
    (r"10\%", ["10", "0.1"], ["1000"]),
    ("2e-1", ["0.2"], ["2"]),
    ("(x+1)^2", ["x^2+2x+1"], ["x^2+1", "x^2+2.0000001x+1"]),
    (r"2+\sqrt{3}", [r"\sqrt{7+4\sqrt{3}}", r"\frac{1}{2-\sqrt3}"], [r"2-\sqrt3"]),
    (r"(-\infty, 3]", [r"\left(-\infty,3\right]"], [r"(-\infty, 3)"]),
    (r"\infty", [r"+\infty"], [r"-\infty", "5"]),
    ("1+2i", ["2i+1", "1+(1+i)^2"], ["1-2i"]),
    (r"-8-8 \sqrt{3} i", [r"-8 - 8i \sqrt{3}"], [r"-8 + 8i \sqrt{3}"]),
    (r"\text{Evelyn}", ["Evelyn"], ["Carla"]),
    ("2^{2^{2019}}", ["2^{ 2^{2019} }"], ["4"]),
    # Upright letters are still letters.
    ("4", [r"\mathrm{4}", r"\mathbf{4}"],
     [r"4\mathrm{i}", r"4\text{i}", r"4\mathrm{e}^{2}", r"4\mathrm{x}", "4^T", "4,4"]),
    (r"3-2\mathrm{i}", ["3-2i", r"-2\text{i}+3"], ["1", "3-2"]),
    (r"k_{\mathrm{B}} T", ["k_B T", r"T k_\text{B}"], ["k T", "k_b T", "k_B t"]),
    ("R+2r", ["2r+R"], ["3r", "r+2R"]),
    ("I(0)", [], ["0", "i"]),
    ("x'+1", [r"1+x^{\prime}"], ["x+1"]),
    (r"\frac{d v}{d t}+1", [r"1+\frac{dv}{dt}"], [r"\frac{v}{t}+1"]),
    (r"\frac{n(n+1)^2}{2}", [r"\frac{n^3+2n^2+n}{2}"], [r"\frac{n^2(n+1)^2}{2}"]),
    # Units
    ("n+2", [r"(n+2)\text{ cm}"], ["n+2m", "n+2 s", "n+2 cm"]),
    ("4t", [], ["4s", "4"]),
    ("5", [r"5\text{ cm}", "5 cm", r"5\,\mathrm{m/s^2}", r"5 \text{ red apples}", "5 apples", r"5\text{ square units}",
           r"5\text{ miles per hour}", r"\text{5 kg}", r"\$5", r"5\,\Omega", r"5\ \mu\text{m}", r"5 \text{ mph}",
           r"5^\circ\text{C}", r"5 \frac{\text{m}}{\text{s}}", r"2+3=5", r"\approx 5", r"x \approx 5", r"\{5\}"],
     [r"5\text{ million}", r"5\text{ if n is odd, }7\text{ otherwise}", r"5\text{ or more}", r"5\text{ squared}", "5m",
      "5 m", "5ab", "5 abc", r"5\text{ thirds}", r"5\text{ tenths}", r"5\text{ dozens}", r"5\text{ factorial}",
      r"5\text{k}", r"5 \text{ is wrong}", r"5\text{ fewer apples}", "5 or 6", "2+2=5", "x=4=5", r"\pm 5", "x>5"]),
    (r"5\text{ km}", ["5", "5 km", r"5\text{ kilometres}", r"5\mathrm{~km}"],
     [r"5\text{ cm}", r"5\text{ km}^2", r"5\text{ km/h}", "5 miles"]),
    (r"15\mbox{ cm}^2", [r"15\text{ square centimeters}", "15 cm²", r"15\mathrm{cm^{2}}"], [r"15\text{ cm}", "225"]),
    (r"3 \mathrm{~m} / \mathrm{s}", ["3 m/s", r"3\text{ m s}^{-1}", r"3\text{ meters per second}"], [r"3\text{ m}"]),
    ("5000000", [r"5\text{ million}", "5 million dollars"], [r"5\text{ billion}"]),
    (r"\$5", [r"5\text{ dollars}"], [r"5\text{ cents}", "€5"]),
    ("204_5", ["204_{5}", "204"], ["204_6", "54"]),
    ("0", ["x=0", r"0\text{ ways}"], ["not 0", r"0\text{ or more}", r"0\text{ never}", r"0.\overline{3}", "5x+2y+7=0"]),
    (r"\frac{1}{2}", [r"\sin 30^\circ", "½", "1:2", r"\frac12", ".5", r"0.4\overline{9}"], [r"\sin 30", "2:1"]),
    # Numbers side by side
    ("7", [], ["5(2)", "(5)(2)", "5 2", r"5\frac{4}{2}"]),
    ("10", ["5(2)", "(5)(2)", "5{2}"], ["5 2", r"5\frac{4}{2}"]),
    ("12", [r"2\binom{4}{2}", r"\binom21\binom42", r"2^2 3"], []),
    ("8", [], [r"2\binom{4}{2}"]),
    ("2500", ["2 500", r"2\,500", "2{,}500", "x = 2,500", r"2,500\text{ m}"], ["2, 500"]),
    ("502", [], ["2 500"]),
    (r"\frac{13}{4}", ["3 1/4", r"3\frac14", "3¼", r"3\tfrac{1}{4}"], [r"3(\frac14)", "31/4", r"-3\frac14"]),
    # Ratios and times
    ("1:3:2", ["2:6:4"], ["1:2:3", r"\frac16", "1:3", "0:0:0"]),
    ("6:8:10", ["3:4:5"], ["3:5:4"]),
    ("3:45", ["03:45", r"3:45\text{ p.m.}"], ["2:30", r"\frac{1}{15}", "1:15"]),
    ("9:16", [r"\frac{9}{16}"], ["16:9"]),
    (r"4:20\text{ p.m.}", ["4:20 PM", "16:20", "4:20", r"\text{4:20 pm}"], [r"4:20\text{ a.m.}", r"\frac15"]),
    # Words
    ("May", [r"\text{may}"], ["Amy", r"a\cdot M\cdot y"]),
    ("ABC", ["A B C"], ["BCA", "B C A"]),
    ("east", [r"\textbf{East}"], ["seat"]),
    ("xy", ["yx", r"x\cdot y"], ["x"]),
    (r"\text{(B)}", ["B", "(B)"], ["C", "B, C"]),
    (r"\text{Amy and Bob}", ["Bob, Amy"], ["May, Bob", "Amy"]),
    (r"\angle ABC", [], [r"\angle BAC"]),
    # Lists
    ("1,2", ["2, 1", r"\{1,2\}", r"x=1 \text{ or } x=2", "1 and 2"], ["1,1,2", r"1,2,\ldots", "1", "[1,2]"]),
    ("4,4", ["a=4, b=4"], ["4"]),
    ("x=1, y=2", ["y=2, x=1", "1, 2", "(1,2)", "(x,y)=(1,2)"], ["x=2, y=1", "2, 1", "(2,1)", "(y,x)=(1,2)"]),
    ("(1,2)", ["x=1, y=2", "(x,y)=(1,2)", r"\langle 1,2\rangle"], ["y=1, x=2", "(2,1)", "[1,2]", "2,1", "x=1, x=2"]),
    (r"3 \pm \sqrt{2}", [r"3-\sqrt2, 3+\sqrt2", r"x = 3 \pm \sqrt2"], [r"3+\sqrt2"]),
    ("(1,100),(3,4)", ["(3, 4), (1, 100)"], ["(1,4),(3,100)", "1100,(3,4)"]),
    # Equations
    ("4", ["r=4", "AB = 4", r"A = s^2 = 4"], ["x^2+y^2=4", "xy=4", "x+y=4", "2x=4", r"x\le 4", r"x \ne 4"]),
    (r"v_{\min}=3", ["3", r"v_{\text{min}} = 3"], [r"v_{\max}=3", "4"]),
    ("y=2x+3", ["2x+3", "2x-y+3=0", "2y=4x+6"], ["x=2y+3", "0", "y=2x"]),
    ("5x+2y+7=0", ["-5x-2y=7"], ["0", "5x+2y+7", "x=0", "0=0"]),
    # Inequalities and intervals
    (r"(-\infty,7)", ["x<7", "7>x", r"x\in(-\infty,7)", r"\{x \mid x<7\}"], [r"x\le7", "x>7", "7"]),
    ("[2,5)", [r"2\le x<5", r"5>x\geq2", "2 ≤ x < 5", r"x\ge2\text{ and }x<5"],
     ["2<x<5", r"x\ge2\text{ or }x<5", r"x\ge2\text{ and }y<5"]),
    (r"k \geqslant 2", [r"[2,\infty)", r"2k\ge4"], ["k>2", r"n\ge2", "2", r"-k\ge-2"]),
    (r"(-\infty, 2) \cup (3, \infty)",
     [r"x<2\text{ or }x>3", r"(3,\infty)\cup(-\infty,2)", r"\mathbb{R}\setminus[2,3]"],
     [r"x<2\text{ and }x>3", "x<2", r"\mathbb{R}"]),
    ("f(x)=2x", [r"f(x)=2x \text{ for all } x", r"f(x)=2x,\ \forall x\in\mathbb{R}", "f(t)=2t"],
     [r"f(x)=2x \text{ for all } x>0", r"f(x)=2x \text{ for some } x", r"f(x)=2x\ \forall x\in\{1\}", "f(t)=2x"]),
    ("f(x)=x^2+1", ["f(t)=t^2+1"], ["f(t)=t^2+x", "f(t)=t^2"]),
    (r"\frac{AP}{PB}=\frac{2}{3}", [r"\frac{2}{3}"], [r"\frac{3}{2}", r"\frac{PB}{AP}=\frac{2}{3}"]),
    ("g (x) = x^2", ["x^2"], ["x"]),
    # Other forms of one answer
    ("6", [r"\text{The minimum is } 6"],
     [r"\text{The minimum is not } 6", r"\text{The minimum is at least } 6", r"\text{The wrong answer is } 6",
      r"\text{The square of the answer is } 6", r"\text{The minimum is } 6 \text{ or } 7"]),
    (r"60^\circ", [r"\frac{\pi}{3}", r"\frac{\pi}{3}\text{ radians}"], [r"\frac{\pi}{6}", r"\frac{\pi}{3}^\circ"]),
    (r"\frac{\pi}{3}", [r"60^\circ", "60 degrees"], ["60"]),
    ("3, 8", [r"(a)\ 3,\ (b)\ 8", "(i) 3; (ii) 8"], [r"(a)\ 8,\ (b)\ 3", r"(a)\ 3,\ (b)\ 8,\ (c)\ 9", r"(a)\ 3"]),
    (r"1 + 2 + \cdots + n", [r"1+2+\dots+n", "1+2+...+n"], [r"1+3+\dots+n", "1+2+n"]),
    (r"\begin{pmatrix}1\\-2\\4\end{pmatrix}", ["(1,-2,4)"], ["(1,4,-2)", "(1,-2)", r"\{1,-2,4\}"]),
    (r"\boxed{2} and \boxed{5}", ["2,5"], ["5", "2"]),
    # Unicode and plain text
    (r"7\sqrt{3}", ["7√3", "7*sqrt(3)", "√147", "7√(3)"], ["7√2", "73"]),
    ("x^2", ["x²", "x**2", "x^(2)"], ["x³", "2x", "x₂"]),
    (r"2\pi\cdot10^{-3}", ["2π·10⁻³", "0.002 pi"], ["2π·10³"]),
]  # fmt: skip


@pytest.mark.parametrize(("gold", "right", "wrong"), ANSWERS, ids=[row[0][:20] for row in ANSWERS])
def test_an_answer_is_right_only_if_it_has_the_gold_value(gold, right, wrong):
    for form in (r"So \boxed{%s}.", "Then\nAnswer: %s"):
        assert [given for given in right + wrong if is_correct(form % given, gold)] == right


@pytest.mark.parametrize(
    "response",
    [
        r"\boxed{2}. No, wait: \boxed{3}",
        "Answer: 2\nOr rather\nanswer: 3.\n",
        "\\boxed{2}\nAnswer: 3",
        "Answer: 2\n\\boxed{3}",
        "**Final Answer:** $3$",
        "Answer: **3**",
        "Answer:\n\\[\n3\n\\]\nDone.",
        r"Answer: so $\boxed{\boxed{3}}$",
        "Answer: *3*",
        "Answer: **3** apples",
        "* **Answer: 3**.",
        "**Answer:** __3__",
        "Answer: `3`",
        "* Answer: 1*3",
        r"<think>maybe \boxed{2}</think><answer>3</answer>",
        "Answer: 2</think>\n<answer>\nSo $\\boxed{3}$.\n</answer>",
        r"<answer>2</answer> No: \boxed{3}",
        r"\boxed{3} <think>or \boxed{2}",
        r"The first is \boxed{2}. So the sum is \boxed{3}.",
        "The results are:\n- The width: \\boxed{2}\n- The height: \\boxed{3}",
        r"\boxed{3}, that is, \boxed{3.0}",
        "\\boxed{3}\nAnswer: the box above.",
        "\\boxed{2}\nFinal Answer: The final answer is $3$. I hope it is correct.",
    ],
)
def test_the_last_answer_counts(response):
    assert is_correct(response, "3") and not is_correct(response, "2")


@pytest.mark.parametrize(
    "response", ["It is 3", r"<think>\boxed{3}</think> It is 6.", r"<think>\boxed{3}", "<answer>3"]
)
def test_a_response_without_a_marked_answer_outside_its_reasoning_is_wrong(response):
    assert grade(response, "3") is False


@pytest.mark.parametrize("form", HEDGES)
def test_a_hedge_scores_against_neither_candidate(form):
    for first, second in (("3", "-6"), ("-6", "3"), (r"\frac12", "x+1")):
        assert not any(is_correct(form % (first, second), gold) for gold in (first, second))


@pytest.mark.parametrize(
    "response",
    [
        "Answer: The final answer is not $37$.",
        "Answer: The final answer is $37$. Or maybe it is 38.",
        "Answer: The final answer is $37$. I hope it is wrong.",
        "\\boxed{37}\nAnswer: not the box above.",
        "\\boxed{37}\nAnswer: twice the box above.",
    ],
)
def test_an_answer_that_is_denied_or_changed_does_not_score(response):
    assert not is_correct(response, "37")


def test_several_boxes_in_one_statement_are_one_answer():
    assert is_correct(r"The roots are \boxed{-6} and \boxed{3}.", "-6, 3")
    assert is_correct(r"\boxed{1} and \boxed{2}. No, wait: \boxed{3}, \boxed{-6}", "-6, 3")


def test_a_gold_answer_whose_value_is_changed_never_scores():
    generator = random.Random(0)
    golds = [gold for gold, _, _ in ANSWERS if len(gold) < 100 and gold not in ("0", r"\infty", "2^{2^{2019}}")]
    changed = [(given, gold) for gold in golds for given in perturbations(gold, generator, 5)]
    assert len(changed) > 250
    assert [(given, gold) for given, gold in changed if is_correct(rf"\boxed{{{given}}}", gold)] == []


def test_numbers_never_leave_this_process(monkeypatch):
    monkeypatch.setattr(grading, "_compare", None)
    assert [is_correct(f"Answer: {n}", "0257") for n in range(512)].index(True) == 257


@pytest.mark.parametrize(
    "given",
    ["9^{9^{9^{9}}}", "(10^{9})!", "{" * 500 + "5" + "}" * 500, "1+" * 2000 + "1", "5} " + "x" * 2_000_000],
    ids=["tower", "factorial", "nested", "long", "huge"],
)
def test_an_explosive_response_is_capped(given):
    assert grade(rf"\boxed{{{given}}}", "5") is None and not is_correct(rf"\boxed{{{given}}}", "5")


def test_the_time_cap_stops_what_no_rule_foresees_and_grading_goes_on():
    assert grade(r"\boxed{(x+y+z+1)^{9000}-(x+y+z)^{9000}}", "x^2+y") is None
    assert grade(r"\boxed{\frac{10}{2}}", "5") is True


def test_grading_survives_the_death_of_its_processes():
    assert sandbox.compare("1+1", "2")
    for process in [*psutil.Process(sandbox._process.pid).children(), psutil.Process(sandbox._process.pid)]:
        process.kill()
    sandbox._process.wait()
    assert sandbox.compare("1+2", "3")


def test_a_response_is_never_executed(tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    for given in (code, rf"\text{{{code}}}", f"1+{code}", rf"\operatorname{{{code}}}(1)"):
        assert not is_correct(rf"\boxed{{{given}}}", "x+1") and not is_correct(f"Answer: {given}", "1")
    assert not (tmp_path / "ran").exists()


def test_threads_get_their_own_verdicts():
    def judge(n):
        assert threading.current_thread() is not threading.main_thread()
        return is_correct(rf"\boxed{{\frac{{{n}}}{{2}}}}", str(n // 2))

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(judge, range(40))) == [True, False] * 20


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("from tepo_trainer import is_correct\nprint(is_correct('Answer: 1/2', '0.5'))\n")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("True\n", "")
