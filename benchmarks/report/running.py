"""This module runs each section in a process of its own, and ends that process when its time is up.

An assertion on the device spoils its process, and a hung kernel never returns. Neither can then cost another section.
"""

import contextlib
import multiprocessing
import os
import pkgutil
import signal
import threading
import time
import traceback
from pathlib import Path

import harness
import torch
from harness import Case, ResultsFile, Setup
from tqdm import tqdm

from . import page
from .section import Section

_UNFINISHED = "The rest of this section"


def _add(output: Path, section: Section, case: Case) -> None:
    """Saves the case and the page. The processes run one after another, so each can take the file as it finds it."""
    case.section = section.name
    results = ResultsFile.read(output)
    results.add(case)
    page.write(results)
    print(f"\n{harness.as_markdown(case)}", flush=True)


def _in_its_own_process(section: Section, setup: Setup, output: Path) -> None:
    os.setpgid(0, 0)  # The compilers that it starts are then ended with it.
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # It may still write to the terminal.
    tqdm.set_lock(threading.RLock())  # Its own lock is a semaphore, which this process would leave behind.
    if setup.on_a_cpu:
        os.environ["TRITON_INTERPRET"] = "1"
    try:
        if setup.device.index is not None and setup.device.type == "cuda":
            torch.cuda.set_device(setup.device)
        for case in pkgutil.resolve_name(section.function)(setup):
            _add(output, section, case)
    except Exception as error:
        traceback.print_exc()
        where = traceback.extract_tb(error.__traceback__)[-1]
        message = " ".join(str(error).split())[:500].replace("`", "'")
        problem = f"It failed in {Path(where.filename).name}, line {where.lineno}: `{type(error).__name__}: {message}`"
        _add(output, section, Case(_UNFINISHED, problem=problem))
    os._exit(0)  # An orderly exit would wait for seconds, to free the device and to end torch.compile's workers.


def _run_section(section: Section, setup: Setup, output: Path, seconds: float) -> None:
    process = multiprocessing.get_context("spawn").Process(target=_in_its_own_process, args=(section, setup, output))
    process.start()
    try:
        process.join(seconds)
        status = process.exitcode
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()  # It may not have made its group yet.
        process.join()

    if status is None:
        problem = f"It ran out of time after {seconds:.0f} seconds. Run it again with `--only {section.name}`."
        _add(output, section, Case(_UNFINISHED, problem=problem))
    elif status:
        _add(output, section, Case(_UNFINISHED, problem=f"Its process ended with status {status}."))


def run_all(sections: list[Section], setup: Setup, output: Path, seconds: float) -> bool:
    """Says whether no section had a problem. The time that one leaves over goes to those after it."""
    deadline = time.monotonic() + seconds
    ResultsFile.open(output, setup.device, dtype=setup.dtype_name, quick=setup.quick).save()

    for number, section in enumerate(sections):
        seconds_left = max(deadline - time.monotonic(), 0)
        own_seconds = seconds_left * section.weight / sum(each.weight for each in sections[number:])
        print(f"\n## [{number + 1}/{len(sections)}] {section.title}, in at most {own_seconds:.0f} s", flush=True)

        # A finished case of an earlier run stays until this run has measured it again.
        results = ResultsFile.read(output)
        results.cases = [case for case in results.cases if (case.section, case.title) != (section.name, _UNFINISHED)]
        results.save()
        _run_section(section, setup, output, own_seconds)

    results = ResultsFile.read(output)
    names = {section.name for section in sections}
    troubled = dict.fromkeys(case.section for case in results.cases if case.problems and case.section in names)
    print(f"\nSaved {output} and {page.write(results)}.")
    print(f"These sections had problems: {', '.join(troubled)}." if troubled else "No section had a problem.")
    return not troubled
