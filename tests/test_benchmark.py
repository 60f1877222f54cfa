"""The benchmark's arithmetic and bookkeeping. Nothing here is timed."""

import contextlib
import importlib
import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jeeg.learners import registry
from jeeg.training.flat_network import Network

SCRIPTS = Path(__file__).parents[1] / "scripts"
OPERATIONS = runpy.run_path(str(SCRIPTS / "operations.py"))

# At 22 x 500, as PyTorch counts them in scripts/stock_twins.py.
PARAMETERS_OF_TWINS = {
    "stock_eegnet": 2156,
    "stock_shallow": 40644,
    "stock_resnet": 94084,
    "stock_transformer": 95044,
    "stock_lstm": 52836,
}


def test_a_step_counts_each_product_forward_and_backward():
    network = Network(registry.build("collapsed_shallow", n_classes=4), 22, 1001, 4)
    convolution = 2 * 64 * 977 * 25 * 22 * 40  # trials, output samples, taps, channels, filters
    dense = 2 * 64 * 13 * 40 * 4  # trials, pooled samples, filters, classes
    # Each layer runs forward and for its weights' gradient. Only the dense one needs its input's gradient.
    assert OPERATIONS["flops_per_step"](network, 64) == 2 * convolution + 3 * dense


def test_a_loop_counts_once_per_iteration_and_one_of_unknown_length_raises():
    x = np.zeros((3, 3), np.float32)
    assert (
        OPERATIONS["count_flops"](lambda x: jax.lax.fori_loop(0, 7, lambda _, a: a @ a, x), x) == 7 * 2 * 27
    )
    with pytest.raises(ValueError, match="not known"):
        OPERATIONS["count_flops"](lambda x, n: jax.lax.fori_loop(0, n, lambda _, a: a @ a, x), x, 7)


@pytest.fixture
def benchmark(monkeypatch):
    """Import scripts/benchmark.py, and forget the scripts afterwards, since they keep their rows in lists."""
    monkeypatch.syspath_prepend(SCRIPTS)
    yield importlib.import_module("benchmark")
    for script in SCRIPTS.glob("*.py"):
        sys.modules.pop(script.stem, None)


def test_the_summary_shows_missed_floors_missing_networks_and_failed_cases(capsys):
    tables = runpy.run_path(str(SCRIPTS / "bench_tables.py"))
    tables["record_speedup"]("met", 3.0, floor=3)
    tables["record_speedup"]("short", 2.9, floor=3)
    tables["record_speedup"]("partial", 9, floor=3, missing=["tst"])
    assert tables["print_summary"]() == 0
    with tables["catch_failure"]("tst"):
        raise MemoryError("full")
    assert tables["print_summary"]() == 1
    output = capsys.readouterr().out
    for line in ("| met | 3.00 | 3 |", "| 3 MISSED |", "not judged, without tst", "- tst: MemoryError: full"):
        assert line in output


def test_doors_is_another_name_for_the_part_entry_points(benchmark):
    assert benchmark.parse_arguments(["doors", "tokens"]).parts == ["entry_points", "tokens"]


def test_each_stock_network_has_its_twins_size_and_a_floor(benchmark, monkeypatch, capsys):
    networks = benchmark.bench_networks
    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))

    def compare(cases, args):
        for case in cases:
            network = benchmark.timing._make_fit(case, n_trials=8, n_seeds=1, epochs=1).network
            assert network.sizes.params == PARAMETERS_OF_TWINS[case["model"]]
        return {"22x500": {case["model"]: 1.4 for case in cases}}

    monkeypatch.setattr(networks, "_compare_with_peer", compare)
    networks.stock_layers(benchmark.parse_arguments(["stock"]))
    benchmark.print_summary()
    assert capsys.readouterr().out.count("| 1.40 | 1.5 MISSED | 3 |") == 5


def test_floors_are_in_the_summary_and_not_in_the_main_table(benchmark, monkeypatch, capsys):
    result = {"rates": [600], "n_parameters": 10, "flops": 1e9, "compile_seconds": 4, "peak_bytes": 1e9}
    peer_result = result | {"rates": [100], "peer": "braindecode", "processes": 2}
    networks = benchmark.bench_networks
    monkeypatch.setattr(benchmark.timing, "N_CORES", 2)
    monkeypatch.setattr(benchmark.timing, "compile_cases", lambda cases: [(c, lambda: result) for c in cases])
    monkeypatch.setattr(networks, "peer_process", lambda _: contextlib.nullcontext(lambda _: peer_result))
    monkeypatch.setattr(networks, "_peak_flops", lambda: 1e11)

    networks.standard_networks(benchmark.parse_arguments(["--shapes", "22x1001"]))
    table = capsys.readouterr().out
    assert "| `shallow` | 10 | 600 | 100 | braindecode | 6.0 | 213 | 1.00 | 9% | 4 | 1.0 / 1.0 |" in table
    assert "Floor" not in table

    assert benchmark.print_summary() == 0
    summary = capsys.readouterr().out
    assert "| `shallow` at 22x1001 | 6.00 | 7 MISSED |" in summary
    assert "`atcnet`" not in summary  # its floor is 4
