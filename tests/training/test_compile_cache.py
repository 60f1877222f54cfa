"""What a plain script gets: every core, kept programs, and the same results with or without a compiler."""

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
import json, logging, jax, numpy as np, jeeg
from jeeg.training import placement, step, toolchain

jax.numpy.ones(1) + 1
before, traced, plain = dict(jax.config.values), [], step.Trainer.step
step.Trainer.step = lambda *arguments: traced.append(1) or plain(*arguments)
X = np.random.default_rng(0).normal(size=(32, 3, 40))
sizes = {"model.filters": 3, "model.taps": 5, "model.pool": (4, 4)}
model = jeeg.EEGClassifier(sfreq=40, seeds=2, epochs=2, batch_size=16, config=sizes).fit(X, np.arange(32) % 2)
print(json.dumps({
    "p": model.predict_proba(X)[:, 0].tolist(),
    "traced": bool(traced),
    "devices": [len(placement.local_devices()), jax.device_count()],
    "unchanged": before == jax.config.values,
    "why": toolchain.load_kernels(),
}))
"""


def test_a_script_uses_every_core_keeps_its_programs_and_needs_no_compiler(tmp_path):
    def run(**changes):
        env = {k: v for k, v in os.environ.items() if k != "JAX_NUM_CPU_DEVICES"} | changes
        return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=env))

    bare = {"JEEG_CACHE": str(tmp_path), "CXX": str(tmp_path / "no-compiler")}
    first, again, usual = run(**bare), run(**bare), run()
    assert first["devices"] == [parallel.count_cores(), 1] and first["unchanged"]
    assert "no-compiler" in first["why"]
    assert (first["traced"], again["traced"], again["p"]) == (True, False, first["p"])
    np.testing.assert_allclose(usual["p"], first["p"], atol=1e-4)


class Scaled(nn.Module):
    def __call__(self, x):
        return FACTOR[0] * x


FACTOR = [2.0]


def apply(module, x):
    return module.apply({}, x)


@pytest.fixture
def kept(tmp_path, monkeypatch):
    monkeypatch.setenv("JEEG_CACHE", str(tmp_path))
    return lambda: compile_cache.KeptFunction(apply, Scaled())(np.ones(1, np.float32))[0]


def test_a_users_changed_code_is_compiled_again(kept, tmp_path, monkeypatch):
    assert kept() == kept() == 2 and len(list((tmp_path / "programs").iterdir())) == 1
    monkeypatch.setitem(globals(), "FACTOR", [3.0])
    assert kept() == 3


@pytest.mark.parametrize("harm", [lambda path: path.write_bytes(b"cut"), lambda path: path.chmod(0o666)])
def test_a_damaged_file_or_one_that_others_can_write_is_not_loaded(harm, kept, tmp_path, monkeypatch):
    kept()
    harm(next((tmp_path / "programs").iterdir()))
    loaded = []
    monkeypatch.setattr(compile_cache.pickle, "loads", loaded.append)
    assert kept() == 2 and not loaded


def test_nothing_is_kept_where_jax_is_told_so(kept, tmp_path):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert kept() == 2 and not (tmp_path / "programs").exists()
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
