"""The simulated device reports here each time that CUDA would make the host wait."""

import contextlib
import traceback

_open_lists = []


@contextlib.contextmanager
def noting_waits():
    """Yields a list that gets a line for each wait, on any thread. The line says where the wait came from."""
    _open_lists.append([])
    try:
        yield _open_lists[-1]
    finally:
        _open_lists.pop()


def note(cause):
    if not _open_lists:
        return
    for frame, line in traceback.walk_stack(None):
        path = frame.f_code.co_filename
        if "/torch/" not in path and "/simulated_gpu/" not in path:
            _open_lists[-1].append(f"{cause} at {path}:{line}")
            return
    _open_lists[-1].append(f"{cause} in backward")
