#!/usr/bin/env bash
# Rehearses what is done on a bare GPU machine: no built library, no network, and few packages.
set -euo pipefail
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
tar --create --exclude='*.so' --exclude=__pycache__ \
    benchmarks csrc docs examples tepo_kernels tests trainer README.md pyproject.toml setup.py |
    tar --extract --directory "$scratch"
cd "$scratch"

# Each Python process that starts from here on takes these packages for missing.
mkdir blocker
cat > blocker/sitecustomize.py <<'PYTHON'
import os
import sys

sys.modules.update(dict.fromkeys(os.environ["BLOCKED"].split()))
PYTHON
export PYTHONPATH="$scratch/blocker" HF_HUB_OFFLINE=1
export BLOCKED="tepo_trainer trl deepspeed pydantic datasets liger_kernel verl ray tensorboard wandb math_verify"

echo "The ops' and the trunk's tests are collected without the trainer."
python -m pytest -q --collect-only tests/core tests/trunk | tail -n 20 | grep -v '::'

echo "The report needs only torch, Triton and transformers."
BLOCKED="$BLOCKED peft accelerate matplotlib psutil PIL pytest" \
    python benchmarks/gpu_report.py --quick --device cpu --minutes 30 > report.log || { cat report.log; exit 1; }
tail -n 2 report.log
if grep -E 'have not run|was not checked' runs/gpu_report-quick.md; then
    exit 1
fi
