"""Training as on a GPU or TPU gives the same results as training on a CPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

# Together these cover lagged moments, grouped convolutions, both poolings, attention, and scans.
NETWORKS = ("ctnet", "cnn_lstm", "shallow")
TOLERANCES = {"loss": 1e-4, "gradients": 3e-3, "weights": 1e-3, "probabilities": 1e-3}


@pytest.mark.slow
def test_xla_backend_in_vmapped_groups_on_eight_devices_matches_the_cpu_backend():
    """With JEEG_TEST_EVERY_NETWORK=1 this checks every network, which takes a few minutes."""
    names = () if os.environ.get("JEEG_TEST_EVERY_NETWORK") else NETWORKS
    script = Path(__file__).parents[1] / "compare_backends.py"
    process = subprocess.run([sys.executable, script, *names], capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stderr
    rows = {row["network"]: row for row in map(json.loads, process.stdout.splitlines())}
    assert all(rows[name]["calls_xla_conv"] for name in NETWORKS)
    for row in rows.values():
        assert all(row[key] < tolerance for key, tolerance in TOLERANCES.items()), row
