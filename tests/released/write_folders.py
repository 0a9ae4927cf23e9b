"""Writes a release's stored folders. Run it once, with that release installed, if it changed what is stored:

PYTHONPATH=tests python -m released.write_folders tests/released/format-N-COMMIT
"""

import os
import shutil
import sys
from pathlib import Path

from support.forked import tepo
from support.models import save_tiny_model

RUNS = {
    "one-rank": (1, ["zero_stage=2", "warmup_steps=1", "mismatch_low=0.5", "stop_text=[a,b]", "fp32_logits=true"]),
    "zero-3": (2, ["zero_stage=3"]),
    "lora": (1, ["lora_rank=2", "lora_alpha=16"]),
}
RECIPE = """model: model
data: problems.csv
reward: parity.py:reward
sampler: transformers
steps: 2
prompts_per_step: 4
minibatch_prompts: 2
group_size: 3
max_response_tokens: 5
epochs: 2
learning_rate: 1.0e-2
"""


def main(folder):
    folder.mkdir()
    os.chdir(folder)
    save_tiny_model("model", hidden_size=16, intermediate_size=16, num_hidden_layers=1, tie_word_embeddings=True)
    Path("problems.csv").write_text("problem,answer\n" + "".join(f"{'1+' * (n % 4)}{n}=,{n}\n" for n in range(20)))
    Path("parity.py").write_text("def reward(response, answer):\n    return sum(response.encode()) % 2\n")
    Path("recipe.yaml").write_text(RECIPE)
    for run, (ranks, keys) in RUNS.items():
        tepo("train", "recipe.yaml", f"output_dir={run}", *keys, ranks=ranks)
        shutil.copytree(run, "further")
        tepo("train", "output_dir=further", "resume=true", "steps=3", ranks=ranks)
        shutil.copy("further/model/model.safetensors", f"{run}-after-step-3.safetensors")
        shutil.rmtree("further")
    tepo("eval", "model", "data=problems.csv", "samples=2", "limit=4", "max_response_tokens=4", "output_dir=evaluation")
    for path in Path().glob("*/checkpoints/*/*.py"):  # DeepSpeed's own scripts, which nothing reads
        path.unlink()
    for path in Path().glob("*/tensorboard/*"):  # the name holds the host's
        path.rename(path.with_name("events.out.tfevents.0"))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
