"""Checks the loss's gradient on every image-text architecture of transformers."""

from checks.image_architectures import main

if __name__ == "__main__":
    main()
