"""This module finds the gold answer in its cell."""

from ..errors import UserError
from ..grading import latex
from .cells import Cell, as_text, is_blank, name_key

_LONGEST_BARE_SOLUTION = 80  # characters


def is_a_solution(cell: Cell) -> bool:
    return name_key(cell.name) == "solution"


def in_cell(cell: Cell) -> str:
    parts = cell.value if isinstance(cell.value, list) else [cell.value]
    text = as_text(cell.name, ", ".join(as_text(cell.name, part) for part in parts if not is_blank(part)))
    if "####" in text:  # This is GSM8K's mark.
        return text.rpartition("####")[2].strip()
    if not is_a_solution(cell):
        return text

    boxes = latex.last_boxes(text)
    if boxes:
        return ", ".join(text[box].strip() for box in boxes)
    if "\n" in text or len(text) > _LONGEST_BARE_SOLUTION:
        raise UserError(f"there is no answer column, and {cell.name!r} has no \\boxed{{}}; set answer_column.")
    return text
