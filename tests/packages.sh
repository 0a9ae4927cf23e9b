#!/usr/bin/env bash
# Installs the wheel, the sdist and a git URL of the last commit in a clean environment, away from the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH TRITON_INTERPRET

git clone --quiet "$checkout" clone
python -m build --outdir dist clone >build.log 2>&1 || { cat build.log; exit 1; }
wheel=$(echo dist/*.whl) sdist=$(echo dist/*.tar.gz)
python -m venv clean
export PATH="$scratch/clean/bin:/usr/bin:/bin:$(dirname "$(command -v nvcc)")"

install() {
    pip uninstall --quiet --yes tepo-kernels 2>/dev/null
    pip install --quiet --disable-pip-version-check --no-compile "$@"
}

# expect PATTERN COMMAND...: the command's output must match, whatever its status.
expect() {
    "${@:2}" >output.log 2>&1 || true
    grep -E -m1 "$1" output.log || { cat output.log; echo "FAILED: no '$1' from: ${*:2}"; exit 1; }
}

kernel_runs() { expect 'cpu +ok' python -m tepo_kernels; }

trainer_runs() {
    rm -rf run
    tepo train model=distilbert/distilgpt2 data=problems.csv reward=parity:reward output_dir=run \
        steps=1 prompts_per_step=1 max_response_tokens=3 >output.log 2>&1 || { cat output.log; exit 1; }
    expect 'Saved report.html' tepo report run
    expect 'True' python -c 'from tepo_trainer import is_correct; print(is_correct(r"\boxed{\frac12}", "0.5"))'
}
printf 'problem,answer\nOne and one make,2\n' >problems.csv
echo 'def reward(response, answer): return len(response) % 2' >parity.py

echo "-- contents"
for file in tepo_kernels/py.typed tepo_trainer/py.typed tepo_trainer/recipes/paper.yaml libtepo_cpu.so; do
    expect "$file" python -m zipfile --list "$wheel"
done
for file in csrc/cpu/kernels.cpp csrc/cuda/nvcc.flags trainer/recipes/paper.yaml tepo_kernels/py.typed; do
    expect "$file" tar -tf "$sdist"
done

echo "-- the wheel, with torch alone"
install "$TORCH"
install "$wheel"
kernel_runs
expect "pip install '.\[train\]'" tepo train

echo "-- with no compiler"
CXX=/nonexistent install --no-cache-dir "$sdist"
expect 'slower torch back end' python -c \
    'import torch, tepo_kernels; tepo_kernels.token_logprobs(torch.ones(1, 1, 3), torch.tensor([[2]]))'

echo "-- with the CUDA back end"
TEPO_BUILD_CUDA=1 TEPO_CUDA_ARCHS=80 install --no-cache-dir "$sdist"
expect 'cuda +cannot run: it needs tensors on an NVIDIA GPU' python -m tepo_kernels

for source in "$wheel[train]" "$sdist[train]" "tepo-kernels[train] @ git+file://localhost$scratch/clone"; do
    echo "-- $source"
    install "$source"
    kernel_runs
    trainer_runs
done
echo "Every package installs and runs."
