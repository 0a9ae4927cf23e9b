"""What the plug-in says. verl shows only warnings unless told otherwise, and ignores those of `warnings`."""

import functools
import logging
import os

_logger = logging.getLogger("tepo_kernels.verl")


@functools.cache
def warn(message: str) -> None:
    """Once, and on the first rank."""
    if os.environ.get("RANK", "0") == "0":
        _logger.warning("tepo-kernels: %s", message)
