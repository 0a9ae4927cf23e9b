import pytest
from support import interpreter
from support.simulated_libraries import CudaOnCpu, avx512_on_any_cpu
from support.targets import AVX512, PTX, TARGETS, Target

from tepo_kernels import backends


@pytest.fixture(scope="session")
def folder_of_the_run(request, tmp_path_factory):
    """All of pytest's workers share this folder, and no other run of the tests does."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if hasattr(request.config, "workerinput") else own


@pytest.fixture(scope="session")
def cuda_on_cpu(folder_of_the_run):
    return CudaOnCpu(folder_of_the_run)


@pytest.fixture(scope="session")
def avx512(folder_of_the_run):
    return avx512_on_any_cpu(folder_of_the_run)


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
    elif found == Target("triton"):
        interpreter.patch_the_language_once_a_launch(monkeypatch)
    elif found != AVX512:
        monkeypatch.setenv("TEPO_CPU_ISA", found.isa)
    if found == AVX512 or (found.backend == "cuda" and found.simulated):
        simulated = request.getfixturevalue("avx512" if found == AVX512 else "cuda_on_cpu")
        load = backends.load
        request.addfinalizer(backends._default.cache_clear)  # It may take the stand-in for the real back end.
        monkeypatch.setattr(backends, "load", lambda name: simulated if name == found.backend else load(name))
    return found
