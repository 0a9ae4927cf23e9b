"""Runs code on verl's ranks, which are forked from a server that has imported what verl needs."""

import gc
import os
from unittest import mock

from contenders import verl_worker

from . import forked

# verl itself is not among these, since it reads its variables when it is imported.
LIBRARIES = [
    "contenders.verl_worker",
    "pytest",
    "datasets",
    "fastapi",
    "peft",
    "ray.util.state",
    "tensordict",
    "transformers.models.qwen2.modeling_qwen2",
]


def _in_a_rank(variables, function, *arguments):
    gc.freeze()  # verl collects often, which would copy every inherited page.
    os.environ.update(variables)
    return function(*arguments)


def on_ranks(ranks, function, *arguments, **variables):
    """Returns each rank's value. The ranks get `variables` in their environment."""
    with mock.patch.dict(os.environ, verl_worker.ENVIRONMENT):
        forked.start_the_server(*LIBRARIES)
    return verl_worker.on_ranks(ranks, _in_a_rank, variables, function, *arguments, start_method="forkserver")
