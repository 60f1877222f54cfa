"""What a plain script gets: every core, cached programs, and the same results with or without a compiler."""

import json
import os
import subprocess
import sys

import flax.linen as nn
import jax
import numpy as np
import pytest

from jeeg import parallel
from jeeg.training import compile_cache

SCRIPT = """
import json, jax, numpy as np, jeeg
from jeeg.training import kernel_build, placement, step

jax.numpy.ones(1) + 1  # JAX is in use before jeeg trains
before = dict(jax.config.values)
traced = []
original_step = step.Trainer.step

def recording_step(*arguments):
    traced.append(True)
    return original_step(*arguments)

step.Trainer.step = recording_step
X = np.random.default_rng(0).normal(size=(32, 3, 40))
sizes = {"model.filters": 3, "model.taps": 5, "model.pool": (4, 4)}
model = jeeg.EEGClassifier(sfreq=40, seeds=2, epochs=2, batch_size=16, config=sizes).fit(X, np.arange(32) % 2)
print(json.dumps({
    "probabilities": model.predict_proba(X)[:, 0].tolist(),
    "traced": bool(traced),
    "devices": [len(placement.local_devices()), jax.device_count()],
    "jax_config_unchanged": before == jax.config.values,
    "kernel_error": kernel_build.load_kernels(),
}))
"""


@pytest.mark.slow
def test_a_script_uses_every_core_caches_its_programs_and_needs_no_compiler(tmp_path):
    def run(**changes):
        env = {k: v for k, v in os.environ.items() if k != "JAX_NUM_CPU_DEVICES"} | changes
        return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=env))

    no_compiler = {"JEEG_CACHE": str(tmp_path), "CXX": str(tmp_path / "no-compiler")}
    first = run(**no_compiler)
    again = run(**no_compiler)
    with_compiler = run()
    assert first["devices"] == [parallel.count_cores(), 1]
    assert first["jax_config_unchanged"]
    assert "no-compiler" in first["kernel_error"]
    assert first["traced"]
    assert not again["traced"]
    assert again["probabilities"] == first["probabilities"]
    np.testing.assert_allclose(with_compiler["probabilities"], first["probabilities"], atol=1e-4)


class Scaled(nn.Module):
    def __call__(self, x):
        return FACTOR * x


FACTOR = 2.0


def apply(module, x):
    return module.apply({}, x)


@pytest.fixture
def run_cached(tmp_path, monkeypatch):
    """Return a function that compiles or loads `Scaled` afresh, and applies it to 1."""
    monkeypatch.setenv("JEEG_CACHE", str(tmp_path))
    return lambda: compile_cache.CachedFunction(apply, Scaled())(np.ones(1, np.float32))[0]


def test_a_changed_user_module_is_compiled_again(run_cached, tmp_path, monkeypatch):
    assert run_cached() == 2
    assert run_cached() == 2
    assert len(list((tmp_path / "programs").iterdir())) == 1
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert run_cached() == 3


@pytest.mark.parametrize("damage", [lambda path: path.write_bytes(b"cut"), lambda path: path.chmod(0o666)])
def test_a_damaged_or_world_writable_file_is_not_loaded(damage, run_cached, tmp_path, monkeypatch):
    run_cached()
    damage(next((tmp_path / "programs").iterdir()))
    loaded = []
    monkeypatch.setattr(compile_cache.pickle, "loads", loaded.append)
    assert run_cached() == 2
    assert not loaded


def test_nothing_is_cached_when_the_jax_cache_is_disabled(run_cached, tmp_path):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert run_cached() == 2
        assert not (tmp_path / "programs").exists()
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
