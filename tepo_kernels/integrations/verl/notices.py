"""The plug-in speaks through this logger. By default verl shows only logged warnings, and not those of `warnings`."""

import functools
import logging
import os

_logger = logging.getLogger("tepo_kernels.verl")


@functools.cache
def warn(message: str) -> None:
    """Logs the message once, and on the first rank only."""
    if os.environ.get("RANK", "0") == "0":
        _logger.warning("tepo-kernels: %s", message)
