#!/usr/bin/env bash
# Runs a command in the project's own virtual environment, and sets that up first if need be.
#   scripts/env.sh torchtide demo
set -euo pipefail
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
venv="${TORCHTIDE_VENV:-$root/.venv}"
stamp="$root $(cksum < "$root/pyproject.toml")"

install_cpu_torch() {
    # On Linux, PyPI's torch brings several GB of CUDA libraries. Look for a CPU build: first among
    # the sources that pip already knows, then in PyTorch's own index.
    local build
    build="$("$venv/bin/pip" index versions torch 2>/dev/null | grep -oE '[0-9][0-9.]*\+cpu' | head -n 1 || true)"
    if [ -n "$build" ]; then
        "$venv/bin/pip" install --quiet "torch==$build"
    else
        "$venv/bin/pip" install --quiet --retries 1 --timeout 15 --index-url https://download.pytorch.org/whl/cpu torch ||
            echo "Found no CPU build of torch, so the usual one will be installed." >&2
    fi
}

if [ "$(cat "$venv/.stamp" 2>/dev/null)" != "$stamp" ]; then
    echo "Setting up $venv; this takes a few minutes, once." >&2
    "${PYTHON:-python3}" -m venv "$venv"
    if [ "$(uname)" = Linux ] && ! nvidia-smi >/dev/null 2>&1; then
        install_cpu_torch >&2
    fi
    "$venv/bin/pip" install --quiet --editable "$root[dev]" >&2
    echo "$stamp" > "$venv/.stamp"
fi
PATH="$venv/bin:$PATH" exec "$@"
