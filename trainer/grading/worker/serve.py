"""Answers one JSON line with another. A forked child does the maths, and is replaced whenever a cap kills it."""

import contextlib
import json
import multiprocessing
import os
import resource
import signal
import sys
from multiprocessing.connection import Connection

import psutil

from .answers import equal

CPU_SECONDS = 2  # CPU time, so that a verdict does not depend on the machine's load
WALL_SECONDS = 60
EXTRA_BYTES = 1 << 30


def _judge(pipe: Connection, parents_end: Connection) -> None:
    parents_end.close()
    for stream in (sys.stdin, sys.stdout):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream.fileno())
    with contextlib.suppress(ValueError):  # macOS has no such limit, and a user's own may be lower
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + EXTRA_BYTES,) * 2)
    with contextlib.suppress(EOFError, BrokenPipeError, MemoryError, RecursionError):
        while question := pipe.recv():
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)  # kills, even inside one long multiplication
            pipe.send(equal(*question))


def main() -> None:
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    equal(r"\frac{\sqrt{8}}{2} + (x+1)^2", r"\sqrt{2} + x^2 + 2x + 1")  # loads the parser once for all children
    context, child = multiprocessing.get_context("fork"), None
    for line in sys.stdin:
        if child is None or not child.is_alive():
            pipe, childs_end = context.Pipe()
            child = context.Process(target=_judge, args=(childs_end, pipe), daemon=True)
            child.start()
            childs_end.close()
        try:
            pipe.send(json.loads(line))
            if not pipe.poll(WALL_SECONDS):
                raise TimeoutError
            verdict = pipe.recv()
        except (EOFError, OSError):
            verdict = None
            child.kill()
            child.join()
        print(json.dumps(verdict), flush=True)


if __name__ == "__main__":
    main()
