import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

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
        r"\boxed{3}, and again \boxed{2",
        "\\boxed{3}\nAnswer:",
    ],
)
def test_the_last_answer_counts(response):
    assert is_correct(response, "3") and not is_correct(response, "2")


def test_a_response_without_a_marked_answer_is_wrong():
    assert grade("It is 3", "3") is False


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
