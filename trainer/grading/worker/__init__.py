"""What runs in the grader's own process. The trainer never imports it. Start reading at `answers.py`."""
