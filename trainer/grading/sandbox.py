"""Talks to the grader's process, which starts on first use and ends with this one."""

import atexit
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

_lock = threading.Lock()
_process: subprocess.Popen[str] | None = None


def _start() -> subprocess.Popen[str]:
    # Away from the user's script and folder, so that neither is imported; in its own session, out of Ctrl-C's reach.
    command, pipe = [sys.executable, "-m", f"{__package__}.worker.serve"], subprocess.PIPE
    folder = Path(__file__).with_name("worker")
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=folder, text=True, start_new_session=True)


@atexit.register
def _stop() -> None:
    global _process
    if _process is not None:
        _process.kill()
        _process.communicate()
    _process = None


def _forget() -> None:
    global _lock, _process
    _lock, _process = threading.Lock(), None


os.register_at_fork(after_in_child=_forget)


def compare(given: str, gold: str) -> bool | None:
    """Whether two answers are equal, or None if finding out passed a cap."""
    global _process
    with _lock:
        if _process is None or _process.poll() is not None:
            _process = _start()
        assert _process.stdin and _process.stdout
        try:
            print(json.dumps([given, gold]), file=_process.stdin, flush=True)
            if not (reply := _process.stdout.readline()):
                raise RuntimeError("The grader's process ended. It needs math-verify, from the [train] extra.")
        except BaseException:
            _stop()  # or its reply would answer the next question
            raise
    verdict: bool | None = json.loads(reply)
    return verdict
