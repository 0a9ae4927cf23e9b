"""We use TRL's private names, whose meaning a minor version may change without a sign."""

import trl

TESTED = ("1.20", "1.21")


def refuse_an_untested_version() -> None:
    minor_version = ".".join(trl.__version__.split(".")[:2])
    if minor_version not in TESTED:
        raise RuntimeError(
            f"TRL {trl.__version__} is installed, but these trainers are known to give TRL's gradient only with TRL "
            f"{' and '.join(TESTED)}. Upgrade tepo-kernels, or run: pip install 'trl=={TESTED[-1]}.*'"
        )
