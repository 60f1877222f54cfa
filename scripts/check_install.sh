#!/usr/bin/env bash
# Install jeeg with no extras into a new environment outside the checkout, and run two bundled configs, small.
#   scripts/check_install.sh /path/to/jeeg_jax-0.1.0-py3-none-any.whl
#   scripts/check_install.sh "git+file://$PWD"
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

python3 -m venv --without-pip venv
if command -v uv >/dev/null; then
    uv pip install --quiet --python venv/bin/python "$1"
else
    python3 -m pip --python venv/bin/python install --quiet "$1"
fi

export JEEG_CACHE="$scratch/cache"
small=(--config.seeds=2 --config.train.epochs=1 --config.data.size=2,2,16 --config.data.trim=100)
venv/bin/jeeg train --config=collapsed_shallow --workdir=run "${small[@]}"
venv/bin/jeeg study --config=collapsed_vs_split --workdir=study "${small[@]}"
test -s run/report.html
test -s study/comparison.csv
