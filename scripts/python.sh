#!/usr/bin/env bash
# Print a Python that has Firedrake, slepc4py and the project's requirements, building them if need be.
# Usage: python.sh [EXTRA ...], with extras from pyproject.toml. Progress goes to stderr.
set -euo pipefail
exec 3>&1 1>&2

scripts=$(cd "$(dirname "$0")" && pwd)
export OMP_NUM_THREADS=1
lock=()

scalar=${SRFIRE_SCALAR:-}
case $scalar in
  "" | real | complex) ;;
  *) echo "SRFIRE_SCALAR must be real or complex, got $scalar"; exit 2 ;;
esac
suitable="import sys, firedrake, slepc4py; sys.exit(sys.argv[1] == ['complex', 'real'][firedrake.utils.complex_mode])"

python=
for name in python python3; do
  if command -v "$name" >/dev/null && "$name" -c "$suitable" "$scalar" 2>/dev/null; then
    python=$("$name" -c "import sys; print(sys.executable)")
    break
  fi
done

if [ -z "$python" ]; then
  version=$(sed -n 's/^firedrake==//p' "$scripts/constraints.txt")
  venv=${SRFIRE_STACK:-${XDG_CACHE_HOME:-$HOME/.cache}/srfire/firedrake-$version-${scalar:-real}}
  python=$venv/bin/python
  lock=(--constraint "$scripts/constraints.txt")
  mkdir -p "$venv"
  if command -v flock >/dev/null; then
    exec 4>"$venv/lock"
    flock --nonblock 4 || { echo "Waiting for another make that is setting up $venv"; flock 4; }
  fi
  if [ ! -e "$venv/complete" ]; then
    echo "The active Python has no Firedrake with slepc4py, so they will be built once, in $venv."
    echo "That takes 13 to 25 minutes on two cores. If it is interrupted, the same command resumes it."
    "$scripts/build-stack.sh" "$venv" "${scalar:-real}"
  fi
fi

missing=$("$python" "$scripts/missing_requirements.py" "$@")
if [ -n "$missing" ]; then
  mapfile -t requirements <<<"$missing"
  echo "Installing ${requirements[*]} for $python"
  "$python" -m pip install --quiet "${lock[@]}" "${requirements[@]}"
fi
echo "$python" >&3
