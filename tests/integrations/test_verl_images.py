"""Our engine beside the stock one on rows with images, in verl's real `TrainingWorker`."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
from contenders import verl_worker
from support.batches import relative_error
from support.images import tiny_vision_model
from support.verl_ranks import on_ranks

from tepo_kernels._check.images import made_up_image

pytestmark = pytest.mark.verl


def make_rows(model):
    """The first two groups differ only in their pixels, the third has no image, and the last has no advantage."""
    rows = []
    for member in range(4):
        for group in range(4):
            image = None if group == 2 else made_up_image(model, group, (2, 3))
            prompt = torch.tensor([11, *(image.ids if image else [13, 14]), 12])
            response = torch.arange(20 + 10 * member, 23 + 11 * member)
            ones = torch.ones_like(response)
            row = {"prompts": prompt, "responses": response, "response_mask": ones, "old_log_probs": -4.6 * ones}
            row |= {
                "advantages": (member - 1.5) * (group < 3) * ones,
                "multi_modal_inputs": image.inputs if image else {},
            }

            if hasattr(model.model, "get_rope_index"):
                ids = torch.cat([prompt, response])[None]
                grid = image and image.inputs["image_grid_thw"]
                axes, _ = model.model.get_rope_index(ids, mm_token_type_ids=(ids == 96).long(), image_grid_thw=grid)
                row["position_ids"] = torch.cat([torch.arange(ids.shape[1])[None], axes[:, 0]])
            rows.append(row)
    return rows


def compare(folder, rows):
    from tepo_kernels.integrations.verl import notices

    rows = rows[dist.get_rank() * 8 :][:8]
    sizes = {"use_dynamic_bsz": True, "max_token_len_per_gpu": 32, "infer_max_token_len_per_gpu": 32}
    results = []
    for vendor in ("", "tepo"):
        with mock.patch.object(notices, "warn") as warn:
            worker = verl_worker.worker(vendor, folder, {"use_remove_padding": False}, sizes, {})
            passes = verl_worker.watch_tokens(worker)
            gradient, _ = verl_worker.update(worker, rows)
            tokens = sum(count for count, _ in passes)
            results.append((gradient, torch.cat(verl_worker.logprobs(worker, rows), 1), tokens))
    (expected, expected_logp, _), (found, found_logp, tokens) = results
    said = [call.args[0] for call in warn.call_args_list if "is verl's engine" not in call.args[0]]
    return max(relative_error(found, expected), relative_error(found_logp, expected_logp)), said, tokens


@pytest.mark.parametrize("kind", ["qwen3_vl"])
def test_the_gradient_is_the_stock_engines_from_the_distinct_prefixes(tmp_path, kind):
    model = tiny_vision_model(kind)
    model.save_pretrained(tmp_path)
    errors, said, tokens = zip(*on_ranks(2, compare, str(tmp_path), make_rows(model)), strict=True)
    assert max(errors) < 5e-5 and said == ([], [])

    # The three groups with an advantage have 66 distinct tokens, and 144 in all. One group is split between the ranks.
    assert 66 <= sum(tokens) < 100
