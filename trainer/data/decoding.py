"""A text file's bytes, as text."""

import codecs
import re
import warnings
from pathlib import Path

from ..errors import UserError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gbk"]
_BINARY = {
    "a workbook or an archive": (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"7z\xbc\xaf", b"Rar!\x1a"),
    "a compressed file": (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),
    "a pickle": (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"),
    "an SQLite database": (b"SQLite format 3",),
    "a NumPy or HDF5 file": (b"\x93NUMPY", b"\x89HDF"),
    "a PDF or an image": (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff"),
}


def binary_kind(head: bytes) -> str | None:
    """What a file is, by its first bytes, unless it is text in some encoding."""
    if kind := next((kind for kind, marks in _BINARY.items() if head.startswith(marks)), None):
        return kind
    text = head.decode(_unicode_form(head) or "latin-1", "replace").rstrip("\0")
    return "a binary file" if len(re.findall(r"[\0-\x08\x0e-\x19\x1c-\x1f]", text)) > len(text) / 30 + 1 else None


def _unicode_form(data: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > len(data[:4096]) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    text = data.decode(errors="replace")
    # UTF-8 with a few damaged bytes is still UTF-8: as a code page, all its good characters would be misread.
    return "utf-8" if 2 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore")) else None


def _code_page(data: bytes) -> str:
    """Western text has lone bytes above ASCII, too few for statistics. Other scripts have runs of them."""
    from charset_normalizer import from_bytes

    guess = from_bytes(data, cp_isolation=_CODE_PAGES).best() if re.search(rb"[\x80-\xff]{4}", data) else None
    return guess.encoding if guess else "cp1252"


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    known = encoding or _unicode_form(data)
    encoding = known or _code_page(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise UserError(f"encoding is {encoding!r}, which Python does not know; try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise UserError(
            f"{path}, line {line}: this is not {encoding} text; save it as UTF-8, or set encoding."
        ) from None
    if not known and (first := re.search(r"[^\0-\x7f]", text)):
        line, sample = text.count("\n", 0, first.start()) + 1, text[max(first.start() - 10, 0) : first.end() + 10]
        warnings.warn(
            f"{path} is not Unicode, and was read as {encoding}. If {sample!r} in line {line} is wrong, set encoding.",
            stacklevel=2,
        )
    return text.lstrip("\ufeff")


def refuse_a_fence(path: Path, text: str) -> None:
    if text.lstrip().startswith(("```", "~~~")):
        raise UserError(f"{path} is wrapped in a Markdown code fence; delete its first and last lines.")
