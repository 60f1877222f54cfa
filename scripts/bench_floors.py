"""Every floor, goal and limit that benchmark.py and benchmark_data.py compare their measurements with.

They are the developers' own aims, and promise nothing to users. A speed-up below its floor is marked MISSED
in the benchmark's last table. A goal is only printed.
"""

from typing import NamedTuple


class Speedup(NamedTuple):
    """How many times as fast as its reference something should be: at least, and ideally."""

    floor: float
    goal: float | None = None


# Training throughput against PyTorch. Shapes are channels x samples.
DEFAULT = Speedup(1)  # for a shape or a network that is not listed
STANDARD_NETWORKS_MEAN = {"22x1001": Speedup(11, 15), "3x1001": Speedup(6, 10), "8x128": Speedup(7, 10)}
STANDARD_NETWORK = {
    ("22x1001", "shallow"): Speedup(7),
    ("22x1001", "eegnet"): Speedup(7),
    ("22x1001", "conformer"): Speedup(9),
    ("22x1001", "atcnet"): Speedup(4),
    ("22x1001", "deep4"): Speedup(7),
    ("22x1001", "collapsed_shallow"): Speedup(2.5),
    ("3x1001", "shallow"): Speedup(4),
    ("3x1001", "eegnet"): Speedup(3),
    ("3x1001", "conformer"): Speedup(2),
    ("3x1001", "atcnet"): Speedup(2),
    ("3x1001", "deep4"): Speedup(1.5),
    ("3x1001", "collapsed_shallow"): Speedup(2),
}
# These are in the last table even when they meet their floors. The other single networks only if they miss.
ALWAYS_LISTED = {("22x1001", "conformer"), ("22x1001", "deep4")}
OTHER_NETWORKS_MEAN = Speedup(3, 5)
OTHER_NETWORK = Speedup(1.5)
STOCK_NETWORK = Speedup(1.5, 3)  # each network of stock_networks.py

# Whole commands.
SCRIPT_AGAINST_COMMAND_LINE = Speedup(0.91)
START_UP_AGAINST_BASELINE = Speedup(2)
STUDY_AGAINST_BRAINDECODE = Speedup(6, 10)

# The temporal generalisation matrix, with compilation.
TEMPORAL_AGAINST_MNE = Speedup(10)

# The limits of benchmark_data.py, which fails if one is reached.
MAX_TEXT_SECONDS_PER_GB = 60
MAX_TEXT_MEMORY_RATIO = 2  # peak memory / size of the loaded arrays
MAX_TEXT_CPU_RATIO = 12  # CPU time of a file / that of a file a tenth as large
MAX_FILTER_MEMORY_RATIO = 1.3  # peak memory / size of the signals
MAX_EDF_MEMORY_RATIO = 1.5  # peak memory / size of the file's samples in float32
MAX_WINDOWS_MEMORY_GB = 4
MAX_DECISION_CPU_MS = 10
