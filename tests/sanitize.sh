#!/usr/bin/env bash
# Runs the kernel tests on a copy of the package whose C++ and simulated CUDA are built with ASan and UBSan.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Without its forced inlining, the source compiles three times as fast.
export CXX=${CXX:-g++} CXXFLAGS="-O1 -g1 -Dalways_inline= -fsanitize=address,undefined -fno-sanitize-recover=all"
cp -r csrc tests tepo_kernels trainer benchmarks setup.py pyproject.toml README.md "$scratch"
cd "$scratch"
python setup.py --quiet build_ext --inplace

# Python is not built with ASan, so its runtime is loaded first. libstdc++ must come too, or exceptions crash it.
LD_PRELOAD="$($CXX -print-file-name=libasan.so) $($CXX -print-file-name=libstdc++.so)"
export LD_PRELOAD ASAN_OPTIONS=detect_leaks=0 PYTHONPATH="$scratch"
python -c 'from tepo_kernels import backends; backends.load("cpu").library.__asan_init'
OMP_NUM_THREADS=2 python -m pytest -q --capture=sys -k '(cpu- or cuda-simulated) and not offsets and not avx512-simulated' \
    tests/core/test_{loss,one_pass,pitfalls,properties,errors,support,chosen,divergence}.py
