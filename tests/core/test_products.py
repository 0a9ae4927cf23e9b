"""The head's products on a device that is no CPU. The meta device stands in: only the calls matter here."""

import pytest
import torch

from tepo_kernels._head import products


@pytest.mark.parametrize("refused", [False, True])
def test_out_dtype_is_used_only_where_torch_takes_it(monkeypatch, request, refused):
    calls = []

    def addmm(total, a, b, out_dtype=None, **_):
        if out_dtype and refused:
            raise RuntimeError("not supported below sm_80")
        calls.append((a.dtype, out_dtype))

    monkeypatch.setattr(torch, "addmm", addmm)
    request.addfinalizer(products._multiplies_into_fp32.cache_clear)
    shapes = [(4, 5000), (4, 8), (5000, 8)]
    dlogits, hidden, weight = (torch.empty(shape, dtype=torch.bfloat16, device="meta") for shape in shapes)
    gradients = products.Gradients(hidden, weight, (True, True, False), torch.bfloat16, once=False)
    gradients.add(dlogits, torch.arange(4, device="meta"), 1.0)
    assert calls == ([] if refused else [(torch.bfloat16, torch.float32)] * 3)  # the trial, and two products
