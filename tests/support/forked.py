"""Runs code in processes of its own, as one rank or several.

They get a GPU each if there are enough. Otherwise they run on the CPU, forked from a server that has done the imports.
"""

import gc
import multiprocessing
import multiprocessing.forkserver
import os
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

from . import launch

CONTEXT = multiprocessing.get_context("forkserver")


class Outcome(NamedTuple):
    status: int  # of rank 0
    output: str  # of all ranks
    values: list[Any]


def _child(function, arguments, environment, cwd, scratch):
    gc.freeze()  # DeepSpeed collects often, which would copy every inherited page
    os.environ.update(environment)
    if torch.cuda.is_available():  # tests compare runs bit for bit
        os.environ["CUBLAS_WORKSPACE_CONFIG"] = ":4096:8"
        torch.use_deterministic_algorithms(True, warn_only=True)
    os.chdir(cwd)
    with open(scratch / "output", "a") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    value = function(*arguments)
    (scratch / environment.get("RANK", "0")).write_bytes(pickle.dumps(value))


def start_the_server(*modules):
    """A process has one server, which imports what its first caller asks for."""
    CONTEXT.set_forkserver_preload(list(modules))
    with mock.patch.dict(os.environ, launch.environment(), CUDA_VISIBLE_DEVICES=""):
        multiprocessing.forkserver.ensure_running()


def run(function, *arguments, ranks=1):
    start_the_server("support.warmed_up")
    where = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(launch.free_port()), "GLOO_SOCKET_IFNAME": "lo"}
    places = [{**where, "WORLD_SIZE": str(ranks), "RANK": str(r), "LOCAL_RANK": str(r)} for r in range(ranks)]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        context = (
            CONTEXT if launch.devices_for(ranks) else multiprocessing.get_context("spawn")
        )  # CUDA does not survive a fork
        children = [
            context.Process(target=_child, args=(function, arguments, place, os.getcwd(), scratch))
            for place in (places if ranks > 1 else [{}])
        ]
        try:
            for child in children:
                child.start()
            for child in children:
                child.join(600)
                assert child.exitcode is not None, "a rank hangs:\n" + (scratch / "output").read_text()
        finally:
            for child in children:
                child.kill()
        values = [pickle.loads(path.read_bytes()) for path in sorted(scratch.glob("[0-9]"))]
        return Outcome(children[0].exitcode, (scratch / "output").read_text(), values)


def call(function, *arguments, ranks=1):
    """Each rank's return value."""
    outcome = run(function, *arguments, ranks=ranks)
    assert len(outcome.values) == ranks, outcome.output
    return outcome.values


def _command(argv, prepare):
    from tepo_trainer.cli import main

    if prepare:
        prepare()
    sys.exit(main(argv))


def tepo(*argv, ranks=1, prepare=None, status=0):
    """The output of the `tepo` command, which must end with that status."""
    outcome = run(_command, list(map(str, argv)), prepare, ranks=ranks)
    assert outcome.status == status, outcome.output
    assert "Traceback" not in outcome.output, outcome.output
    return outcome.output
