"""This module names the encoding of a user's text file."""

_OTHER_ENCODINGS = ["utf_16", "utf_16_le", "utf_32", "cp1252"]


def _is_mostly_utf_8(data: bytes) -> bool:
    text = data.decode(errors="ignore")
    damaged_bytes = len(data) - len(text.encode())
    characters_beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return damaged_bytes <= characters_beyond_ascii and data.count(0) <= len(data) / 10  # UTF-16 is full of zeros.


def encoding_of(data: bytes) -> str | None:
    """Returns None for a binary file, and for a code page that is not Western."""
    import charset_normalizer

    # The library would garble some UTF-8 as cp1252: a short text such as "€5", and a long one with a damaged byte.
    if _is_mostly_utf_8(data):
        return "utf_8"
    match = charset_normalizer.from_bytes(data, cp_isolation=_OTHER_ENCODINGS).best()
    return match.encoding if match else None
