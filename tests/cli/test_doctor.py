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
    """The command, with the checks that are given and a toy network."""
    toy.get_config()
    monkeypatch.setattr(doctor_command, "_MODEL", "toy")

    def run(*pairs):
        monkeypatch.setattr(selftest, "pairs", lambda: pairs)
        return main(["doctor"]), capsys.readouterr().out

    return run


@pytest.mark.parametrize("form", ["kernels", "rewrites", "accelerator"])
@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: pair.name)
def test_no_false_alarm_in_any_form(pair, form):
    if form == "kernels" and (why := load_kernels()):
        pytest.skip(why)
    with ops.native_forms(form == "accelerator"), ops.backend.without_kernels(form != "kernels"):
        assert selftest.difference(pair) <= pair.tolerance / 2


def test_a_healthy_machine(doctor):
    status, output = doctor(PAIRS[0])
    assert status == 0
    assert f"jax {jax.__version__}" in output
    assert f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}" in output
    assert (load_kernels() or "jeeg's C++ kernels") in output
    assert "ms a step" in output
    assert "FAILED" not in output


def test_a_wrong_value_or_gradient_a_nan_and_a_crash_each_fail_and_stop_no_other_check(doctor):
    def crash(x):
        raise RuntimeError("no kernel image\nand a long trace")

    faults = {
        "value": lambda x: x + 0.01,
        "gradient": lambda x: 2 * x - jax.lax.stop_gradient(x),
        "nan": lambda x: x + jnp.sqrt(x - x),
        "crash": crash,
        "sound": lambda x: x,
    }
    arguments = PAIRS[0].arguments[:1]
    status, output = doctor(*(selftest.Pair(name, f, lambda x: x, arguments) for name, f in faults.items()))
    assert status == 1
    verdicts = [line.split()[:2] for line in output.splitlines() if line.startswith("  ")]
    assert [name for verdict, name in verdicts if verdict == "ok"] == ["sound", "toy"]
    assert "RuntimeError: no kernel image\n" in output
    assert "4 of 6 checks failed" in output
