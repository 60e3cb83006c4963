#!/usr/bin/env bash
# Usage: tools/environment.sh EXTRA COMMAND...
#
# Run a command in an environment that has DOLFINx 0.11 and the packages of an extra. That is the
# active one if it has DOLFINx, and otherwise .venv, which is built from the wheel when needed.
set -euo pipefail
cd "$(dirname "$0")/.."
extra=$1
shift

fail() {
  echo "error: $*" >&2
  exit 1
}

has_dolfinx() {
  "$1" - <ssn_dolfinx/_environment.py >/dev/null 2>&1
}

is_recent() {
  "$1" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
  local candidate
  # pyenv's shims fail for versions that are not selected, so look at its installations.
  for candidate in python3.12 python3.13 python3 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
    if is_recent "$candidate"; then
      echo "$candidate"
      return
    fi
  done
  if command -v uv >/dev/null; then
    uv python find '>=3.12' 2>/dev/null || { uv python install 3.12 >&2 && uv python find 3.12; }
  else
    return 1
  fi
}

command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null ||
  fail "DOLFINx compiles forms and needs a C compiler. Install one: apt-get install gcc"

if has_dolfinx python3; then
  python=python3
else
  python=$PWD/.venv/bin/python
  if ! has_dolfinx "$python"; then
    [ "$(uname -sm)" = "Linux x86_64" ] ||
      fail "The DOLFINx wheel exists only for Linux x86-64. Install DOLFINx 0.11 with" \
        "'conda install -c conda-forge fenics-dolfinx=0.11' and activate it, or use docker/Dockerfile."
    base=$(find_python) ||
      fail "No Python 3.12 or later with the venv module was found. Install one, for example with" \
        "'apt-get install python3-venv', 'pyenv install 3.12' or 'uv python install 3.12'."
    echo "Building .venv with $base and the DOLFINx wheel"
    "$base" -m venv --clear .venv
    "$python" -m pip install --quiet --editable ".[wheel,$extra]"
    "$python" - <ssn_dolfinx/_environment.py
  fi
fi

missing=$("$python" tools/missing.py "$extra")
if [ -n "$missing" ]; then
  echo "Installing" $missing
  "$python" -m pip install --quiet $missing
fi

PATH=$("$python" -c 'import os, sys; print(os.path.dirname(sys.executable))'):$PATH
# The official image finds DOLFINx through PYTHONPATH, so add to it.
export PATH PYTHONPATH=$PWD${PYTHONPATH:+:$PYTHONPATH} OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
exec "$@"
