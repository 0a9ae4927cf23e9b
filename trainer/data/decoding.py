"""This module turns a file's bytes into text."""

import warnings
from pathlib import Path

from ..errors import UserError


def read_text(path: Path, encoding: str | None = None) -> str:
    from tepo_kernels._encoding import encoding_of  # This imports torch, which `tepo --help` does without.

    data = path.read_bytes()
    chosen = encoding or encoding_of(data)
    if chosen is None:
        raise UserError(
            f"{path} is neither Unicode nor Western text. If it has another code page, set encoding, as in "
            "encoding=cp1251. If it is a workbook or an archive, unpack it, or save it as CSV, JSONL or Parquet."
        )
    if encoding is None and chosen == "cp1252":
        warnings.warn(f"{path} is not Unicode, and was read as cp1252. If that is wrong, set encoding.", stacklevel=2)

    try:
        text = data.decode(chosen).lstrip("\ufeff")
    except LookupError:
        raise UserError(f"encoding is {encoding!r}, which Python does not know; try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: this is not {chosen} text; mend it, or set encoding.") from None
    if text.lstrip().startswith(("```", "~~~")):
        raise UserError(f"{path} is wrapped in a Markdown code fence; delete its first and last lines.")
    return text
