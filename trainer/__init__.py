"""This is a lean trainer on tepo_kernels. Its interface is the `tepo` command, and the three names below."""

from .data import Problem, load_problems
from .grading import is_correct

__all__ = ["Problem", "is_correct", "load_problems"]
