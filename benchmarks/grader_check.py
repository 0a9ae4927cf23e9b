"""Counts how often the grader rewards a wrong answer, on the gold answers of some files."""

from checks.grader import main

if __name__ == "__main__":
    main()
