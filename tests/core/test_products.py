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
    gradients = products.Gradients(hidden, weight, products.Wanted(True, True, False), torch.bfloat16, False)
    gradients.add(products.LogitsGradient(dlogits, torch.arange(4, device="meta"), 1.0))
    assert calls == ([] if refused else [(torch.bfloat16, torch.float32)] * 3)  # the trial, and two products


def test_fp32_logits_on_a_gpu_come_from_16_bit_products(monkeypatch):
    operands = []

    def addmm(total, a, b, out_dtype, alpha, beta, out):
        operands.append((a.dtype, b.dtype, out_dtype))
        out.copy_((total if beta else 0) + alpha * a.float() @ b.float())

    monkeypatch.setattr(torch, "addmm", addmm)
    monkeypatch.setattr(products, "_multiplies_into_fp32", lambda *_: True)
    hidden, weight, bias = (torch.randn(shape).bfloat16() for shape in [(4, 8), (20_000, 8), (20_000,)])
    products.write_logits(hidden, weight, bias, logits := torch.full((4, 20_000), torch.nan))
    torch.testing.assert_close(logits, torch.nn.functional.linear(hidden.float(), weight.float(), bias.float()))
    gradients = products.Gradients(hidden, weight, products.Wanted(True, True, False), torch.bfloat16, False)
    gradients.add(products.LogitsGradient(logits, torch.arange(4), 1.0))
    torch.testing.assert_close(gradients.result()[1], logits.bfloat16().float().T @ hidden.float())
    assert operands == [(torch.bfloat16, torch.bfloat16, torch.float32)] * 5  # the logits, and two tiles' two
