"""The form that a GPU or TPU trains in gives what the CPU's form gives."""

import json
import os
import subprocess
import sys
from pathlib import Path

# Between them: the stem's moments, grouped convolutions, both poolings, attention, and scans.
FEW = ("ctnet", "cnn_lstm", "shallow")
LIMITS = {"loss": 1e-4, "gradients": 3e-3, "weights": 1e-3, "probabilities": 1e-3}


def test_native_operations_in_vmapped_groups_on_eight_devices():
    """JEEG_TEST_EVERY_NETWORK=1 takes them all, for a few minutes."""
    names = () if os.environ.get("JEEG_TEST_EVERY_NETWORK") else FEW
    program = Path(__file__).parents[1] / "compare_backends.py"
    done = subprocess.run([sys.executable, program, *names], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    found = {row["network"]: row for row in map(json.loads, done.stdout.splitlines())}
    assert all(found[name]["convolves"] for name in FEW)
    assert [row for row in found.values() if not all(row[key] < limit for key, limit in LIMITS.items())] == []
