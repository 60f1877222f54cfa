"""Which implementation `ops.backend` chooses, and that no other module chooses one."""

import importlib
import re
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jeeg
from jeeg import ops
from jeeg.ops import backend


def array(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


@pytest.fixture
def select(monkeypatch):
    """Return a function that makes a backend active. No kernel is called, so none has to be built."""

    def select(name):
        monkeypatch.setattr(backend, "_kernels_registered", threading.Event())
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu" if name == "xla" else "cpu")
        if name == "cpp":
            backend.enable_kernels()
        assert backend.active() == name

    return select


def test_a_context_overrides_the_backend_and_restores_it(select):
    select("cpp")
    with backend.without_kernels():
        assert backend.active() == "cpu"
        with ops.force_xla_ops():
            assert backend.active() == "xla"
    assert backend.active() == "cpp"


@pytest.mark.parametrize(
    ("name", "channels", "kernel", "groups", "has_mixing", "expected"),
    [
        ("xla", 22, (25, 22, 40), 1, False, "general"),
        ("cpu", 22, (25, 22, 40), 1, False, "overlap_save"),
        ("cpu", 3, (25, 3, 40), 1, False, "banded"),
        ("cpu", 22, (3, 22, 40), 1, False, "general"),
        ("cpu", 22, (64, 1, 16), 16, True, "full_fft"),
        ("cpp", 22, (25, 22, 40), 1, False, "cpp_fft"),
        ("cpp", 16, (16, 1, 16), 16, False, "cpp_depthwise"),
        ("cpp", 22, (1, 22, 40), 1, False, "general"),
    ],
)
def test_choice_of_convolution(name, channels, kernel, groups, has_mixing, expected, select):
    select(name)
    x = array(64, 1000, channels)
    options = {"groups": groups, "padding": (0, 0), "length": 1001 - kernel[0], "has_mixing": has_mixing}
    assert backend.choose_tiled_conv(x, array(*kernel), **options) == expected


@pytest.mark.parametrize(
    ("name", "stride", "expected"),
    [("xla", 1, "xla"), ("cpu", 1, "im2col"), ("cpp", 1, "cpp_direct"), ("cpp", 2, "im2col")],
)
def test_choice_of_general_convolution(name, stride, expected, select):
    select(name)
    assert backend.choose_general_conv(array(4, 50, 8), array(3, 8, 8), stride=stride, groups=1) == expected


@pytest.mark.parametrize(
    ("name", "tokens", "features", "has_dropout", "expected"),
    [
        ("xla", 61, 4, False, "xla"),
        ("xla", 61, 4, True, "batched"),
        ("xla", 1000, 8, False, "per_trial"),
        ("cpu", 61, 4, True, "narrow_heads"),
        ("cpu", 61, 8, False, "batched"),
        ("cpu", 1000, 4, False, "per_trial"),
        ("cpp", 61, 16, True, "cpp"),
        ("cpp", 61, 17, True, "batched"),
    ],
)
def test_choice_of_attention(name, tokens, features, has_dropout, expected, select):
    select(name)
    x = array(8, tokens, 2, features)
    assert backend.choose_attention(x, x, x, has_dropout=has_dropout) == expected


def test_kernels_get_only_float32_arrays_that_are_not_empty(select):
    select("cpp")
    assert backend.choose_tiles(array(2, 10, 8)) == "cpp"
    assert backend.choose_tiles(array(2, 10, 8, dtype=np.float16)) == "jax"
    assert backend.choose_tiles(array(0, 10, 8)) == "jax"


def test_no_operation_asks_which_backend_is_active():
    package = Path(jeeg.__file__).parent
    paths = [*(package / "ops").rglob("*.py"), *(package / "models").rglob("*.py")]
    asks = re.compile(r"\b(uses_xla_ops|active|_kernels_accept)\(")
    assert [path.name for path in paths if asks.search(path.read_text(encoding="utf-8"))] == ["backend.py"]


def test_the_names_in_released_manuals_still_work():
    for module in (ops.forms, importlib.import_module("jeeg.ops.forms")):
        assert module.keep is backend.materialize
        assert module.compiler_options is backend.compiler_options
    for native in (True, False):
        with ops.native_forms(native=native):
            assert backend.uses_xla_ops() is native
