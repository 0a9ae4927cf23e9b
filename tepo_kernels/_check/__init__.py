"""What `python -m tepo_kernels --model` measures."""
