import contextlib
import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # read when a kernel is defined, so before anything imports Triton
os.environ.update(HF_HUB_DISABLE_TELEMETRY="1", TOKENIZERS_PARALLELISM="false")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("support")

from support import devices, simulated_gpu  # noqa: E402

if devices.IS_SIMULATED:
    simulated_gpu.install()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks each test that takes the fixture `gpu_device`, or that has the GPU as its device or its target."""
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        places = [parameters.get("device"), getattr(parameters.get("target"), "device", None)]
        if "gpu_device" in item.fixturenames or (devices.GPU is not None and devices.GPU in places):
            item.add_marker(pytest.mark.gpu)


def pytest_collection_finish():
    """Trainers collect garbage often, and need not walk through the imported libraries each time."""
    gc.collect()
    gc.freeze()


def pytest_sessionfinish():
    """Triton reports objects that are still frozen at exit as leaks."""
    gc.unfreeze()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def _attention_kernels_of_the_gpu():
    if not devices.IS_SIMULATED:
        return contextlib.nullcontext()
    from support.gpu_attention import gpu  # This imports transformers, which the ops' tests do not need.

    return gpu()


@pytest.fixture
def gpu_device(monkeypatch):
    if devices.GPU is None:
        pytest.skip("needs a GPU, or make test-simulated-gpu")
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)  # The tests' bounds for fp32 are those of a CPU.
    with _attention_kernels_of_the_gpu():
        yield devices.GPU


@pytest.fixture(params=["cpu", devices.GPU] if devices.GPU else ["cpu"])
def device(request):
    """Runs a test on the CPU, and again on the GPU if there is one."""
    return "cpu" if request.param == "cpu" else request.getfixturevalue("gpu_device")
