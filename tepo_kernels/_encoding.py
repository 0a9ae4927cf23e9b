"""This module names the encoding of a user's text file."""

import contextlib

_ENCODINGS = ["utf_16", "utf_16_le", "utf_32", "cp1252"]


def encoding_of(data: bytes) -> str | None:
    """Returns None for a binary file, and for a code page that is not Western."""
    import charset_normalizer

    # The library takes some valid UTF-8, such as "€5", for cp1252. So it is only asked about the rest.
    with contextlib.suppress(UnicodeDecodeError):
        if "\0" not in data.decode():
            return "utf_8"
    match = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS).best()
    return match.encoding if match else None
