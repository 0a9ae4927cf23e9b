"""The loss from logits: checks, autograd, custom ops and stats. Start reading at `loss.py`."""
