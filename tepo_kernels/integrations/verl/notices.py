"""The plug-in speaks through this logger. By default verl shows only logged warnings, and not those of `warnings`."""

import functools
import logging
import os

from ..._notices import Notices

_logger = logging.getLogger("tepo_kernels.verl")
_fallbacks = Notices()


@functools.cache
def warn(message: str) -> None:
    """Logs the message once, and on the first rank only."""
    if os.environ.get("RANK", "0") == "0":
        _logger.warning("tepo-kernels: %s", message)


def warn_of_a_fallback(message: str) -> None:
    """Also gives a `FallbackWarning`, on every rank, so that a user can make it an error."""
    warn(message)
    _fallbacks.warn(message)
