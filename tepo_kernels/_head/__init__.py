"""The fused head: from hidden states to the loss, with only a window of logits. Start reading at `linear.py`."""
