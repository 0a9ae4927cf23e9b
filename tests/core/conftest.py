import pytest
from support.targets import PTX, TARGETS, CudaOnCpu

from tepo_kernels import backends


@pytest.fixture(scope="session")
def cuda_on_cpu(tmp_path_factory):
    return CudaOnCpu(tmp_path_factory.mktemp("cuda"))


@pytest.fixture
def compiled_triton(monkeypatch):
    """The Triton back end takes CPU tensors, and the PTX that it compiles is executed on them."""
    from support import ptx

    monkeypatch.setattr(backends.load("triton"), "runs_on", lambda device: True)
    with ptx.executing():
        yield


@pytest.fixture(params=TARGETS, ids=str)
def target(request, monkeypatch):
    """Runs a test once for each back end, device and CPU instruction set."""
    found = request.param
    if found == PTX:
        request.getfixturevalue("compiled_triton")
    else:
        monkeypatch.setenv("TEPO_CPU_ISA", found.isa)
    if found.backend == "cuda" and found.simulated:
        simulated, load = request.getfixturevalue("cuda_on_cpu"), backends.load
        monkeypatch.setattr(backends, "load", lambda name: simulated if name == "cuda" else load(name))
    return found
