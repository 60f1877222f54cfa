"""The benchmark's arithmetic and bookkeeping. Nothing here is timed."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from jeeg.learners import registry
from jeeg.training.flat_network import Network

SCRIPTS = Path(__file__).parents[1] / "scripts"
OPERATIONS = runpy.run_path(str(SCRIPTS / "operations.py"))


def test_a_step_counts_each_product_forward_and_backward():
    network = Network(registry.build("collapsed_shallow", n_classes=4), 22, 1001, 4)
    convolution, dense = 2 * 64 * 977 * 25 * 22 * 40, 2 * 64 * 13 * 40 * 4
    # The input needs no gradient.
    assert OPERATIONS["in_a_step"](network, 64) == 2 * convolution + 3 * dense


def test_a_loop_counts_once_for_each_turn_and_one_of_unknown_length_is_refused():
    x = np.zeros((3, 3), np.float32)
    assert OPERATIONS["count"](lambda x: jax.lax.fori_loop(0, 7, lambda _, a: a @ a, x), x) == 7 * 2 * 27
    with pytest.raises(ValueError, match="not known"):
        OPERATIONS["count"](lambda x, n: jax.lax.fori_loop(0, n, lambda _, a: a @ a, x), x, 7)


def test_a_missed_floor_a_gap_and_a_failed_case_all_show(capsys):
    tables = runpy.run_path(str(SCRIPTS / "bench_tables.py"))
    tables["record"]("met", 3.0, 3)
    tables["record"]("short", 2.9, 3)
    tables["record"]("partial", 9, 3, gap="without tst")
    assert tables["conclude"]() == 0
    with tables["attempt"]("tst"):
        raise MemoryError("full")
    assert tables["conclude"]() == 1
    output = capsys.readouterr().out
    for line in ("| met | 3.00 | 3 |", "| 3 MISSED |", "not judged, without tst", "- tst: MemoryError: full"):
        assert line in output
