#!/usr/bin/env bash
# Runs the main job from a wheel, an sdist and a git URL, each in a fresh environment outside the
# checkout. The wheel gets the oldest JAX that pyproject.toml allows, and the core tests.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
python3 -m venv tools
tools/bin/pip install -q uv
tools/bin/uv build -q --out-dir dist "$root"
oldest="$(grep -o 'jax>=[0-9.]*' "$root/pyproject.toml" | tr '>' '=')"

check() {
  python3 -m venv --clear env
  env/bin/pip install -q --no-compile "$@"
  env/bin/jaxgeom enclose "$root/examples/sensors.csv" | grep OPTIMAL
  test -f env/lib/*/site-packages/jaxgeom/py.typed
}
check "git+file://$root"
check dist/*.tar.gz
check dist/*.whl "$oldest" pytest hypothesis clarabel chex
cp -r "$root/tests" .
env/bin/python -m pytest -q tests/test_interface.py tests/test_warm_starts.py
