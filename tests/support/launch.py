"""Real ranks, on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import torch


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def devices_for(ranks):
    """Hides the GPUs unless each rank can have one."""
    return {} if torch.cuda.device_count() >= ranks else {"CUDA_VISIBLE_DEVICES": ""}


def environment():
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {
        **os.environ,
        **devices_for(2),
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(paths),
    }


def on_two_ranks(module, *arguments):
    where = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [sys.executable, "-m", "torch.distributed.run", *where, "-m", module, *map(str, arguments)]
    subprocess.run(command, check=True, env=environment(), timeout=900)


def on_two_nodes(module, *arguments):
    """Two launchers with one rank each, whose LOCAL_RANK is 0 on both. Gives their exit statuses."""
    where = ["--nnodes=2", "--nproc-per-node=1", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    gpus = [""] * 2 if devices_for(2) else os.environ.get("CUDA_VISIBLE_DEVICES", "0,1").split(",")
    command = [sys.executable, "-m", "torch.distributed.run", *where]
    nodes = [
        subprocess.Popen(
            [*command, f"--node-rank={node}", "-m", module, *map(str, arguments)],
            env={**environment(), "CUDA_VISIBLE_DEVICES": gpus[node]},
        )
        for node in range(2)
    ]
    try:
        return [node.wait(600) for node in nodes]
    finally:
        for node in nodes:
            node.terminate()
