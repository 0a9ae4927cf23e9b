"""Checks the loss's gradient and the sampler on every causal architecture of transformers."""

from checks.architectures import main

if __name__ == "__main__":
    main()
