"""`jeeg doctor` passes on a working machine, and reports each way in which an operation can be wrong."""

import jax
import jax.numpy as jnp
import pytest
import toy

from jeeg import ops
from jeeg.cli import doctor as doctor_command
from jeeg.main import main
from jeeg.ops import selftest
from jeeg.training.kernel_build import load_kernels

PAIRS = list(selftest.pairs())


@pytest.fixture
def doctor(monkeypatch, capsys):
    """Return a function that runs the command with the given checks and a toy network."""
    toy.get_config()
    monkeypatch.setattr(doctor_command, "_MODEL", "toy")

    def run(*pairs):
        monkeypatch.setattr(selftest, "pairs", lambda: pairs)
        return main(["doctor"]), capsys.readouterr().out

    return run


@pytest.mark.parametrize("backend", ["kernels", "rewrites", "accelerator"])
@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: pair.name)
def test_every_backend_is_well_within_the_tolerance(pair, backend):
    if backend == "kernels":
        reason_for_no_kernels = load_kernels()
        if reason_for_no_kernels:
            pytest.skip(reason_for_no_kernels)
    with ops.force_xla_ops(backend == "accelerator"), ops.backend.without_kernels(backend != "kernels"):
        assert selftest.difference(pair) <= pair.tolerance / 2


def test_a_working_machine_passes_and_is_described(doctor):
    status, output = doctor(PAIRS[0])
    assert status == 0
    assert f"jax {jax.__version__}" in output
    assert f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}" in output
    assert (load_kernels() or "jeeg's C++ kernels") in output
    assert "ms a step" in output
    assert "FAILED" not in output


def test_each_faulty_operation_fails_without_stopping_the_other_checks(doctor):
    def crash(x):
        raise RuntimeError("no kernel image\nand a long trace")

    operations = {
        "value": lambda x: x + 0.01,
        "gradient": lambda x: 2 * x - jax.lax.stop_gradient(x),
        "nan": lambda x: x + jnp.sqrt(x - x),
        "crash": crash,
        "correct": lambda x: x,
    }
    arguments = PAIRS[0].arguments[:1]
    pairs = [selftest.Pair(name, operation, lambda x: x, arguments) for name, operation in operations.items()]
    status, output = doctor(*pairs)
    assert status == 1
    results = [line.split()[:2] for line in output.splitlines() if line.startswith("  ")]
    assert [name for result, name in results if result == "ok"] == ["correct", "toy"]
    assert "RuntimeError: no kernel image\n" in output
    assert "4 of 6 checks failed" in output
