"""This module cleans up after the tensor parallelism of vLLM's CPU build.

Its ranks talk through files in shared memory. Under a launcher such as ours, every run on a machine gives those files
the same names, and they outlive the run. The next run would then fail to create them.
"""

import re
from pathlib import Path

_MAPPED_FILE = re.compile(r"/dev/shm/\S*-cpushm_\d+$", re.MULTILINE)


def release_names() -> None:
    """Removes the names of the files that this process has mapped. The memory stays until the run ends.

    Call it once the engine has started, when all its ranks have opened those files.
    """
    mappings = Path("/proc/self/maps")
    if mappings.exists():
        for path in _MAPPED_FILE.findall(mappings.read_text()):
            Path(path).unlink(missing_ok=True)
