"""Under ZeRO-3 no rank holds the whole model, while it loads or while it is saved."""

import ctypes
import threading
from pathlib import Path

import pytest
import torch
from support import forked
from support.models import save_tiny_model
from transformers import AutoModelForCausalLM

from tepo_kernels._check.memory import resident_bytes
from tepo_trainer import ranks
from tepo_trainer.models import byte_tokenizer
from tepo_trainer.recipes import Recipe
from tepo_trainer.training.policy import engine, weights

M_MMAP_THRESHOLD = -3


def load_and_save(source, target):
    """The peak growth of memory that no file backs, as a share of the model."""
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 1 << 17)  # give freed tensors back, as malloc does with large ones
    ranks.join()
    engine.load(Recipe(model=str(source.with_name("small")), data="-"), 3)  # for the imports
    size, done = (source / "model.safetensors").stat().st_size, threading.Event()
    readings, weights.FILE_BYTES = [resident_bytes("RssAnon")], size // 20

    def watch():
        while not done.wait(0.005):
            readings.append(resident_bytes("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    weights.save_model(engine.load(Recipe(model=str(source), data="-"), 3), byte_tokenizer(), target)
    done.set()
    return (max(readings) - readings[0]) / size


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["qwen2", "mixtral"])
def test_four_ranks_each_hold_little_more_than_their_quarter(tmp_path, kind):
    sizes = {"hidden_size": 512, "intermediate_size": 2048 if kind == "qwen2" else 512, "num_hidden_layers": 32}
    source, _ = Path(save_tiny_model(tmp_path / "large", kind, **sizes)), save_tiny_model(tmp_path / "small", kind)
    assert max(forked.call(load_and_save, source, tmp_path / "saved", ranks=4)) < 0.7
    assert len(list((tmp_path / "saved").glob("*.safetensors"))) > 10
    found, expected = (
        AutoModelForCausalLM.from_pretrained(folder).state_dict() for folder in (tmp_path / "saved", source)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
