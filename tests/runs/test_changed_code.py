"""After a user's code has changed, neither an old work folder nor an old compiled program is used."""

import json
import os
import subprocess
import sys
import textwrap

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import own_code
import pytest
import toy

import jeeg
from jeeg import code_fingerprint
from jeeg.errors import WorkdirError

DATA = toy.trials()
SOURCE = textwrap.dedent("""
    import argparse, flax.linen as nn, jax, numpy as np
    from flax import nnx
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    SETTINGS = {"gain": 2.0, "names": {"a", "b", "c"}}
    MASK = np.arange(3)
    calls = []
    FLAGS = argparse.Namespace(rate=0.25)
    INIT = nn.initializers.uniform(0.75)

    @jax.custom_gradient
    def damp(x):
        return x, lambda gradient: 0.125 * gradient

    @jax.custom_vjp
    def reverse(x):
        return x

    reverse.defvjp(lambda x: (x, None), lambda _, gradient: (-gradient,))

    @jax.jit
    def scale(x):
        return x * SETTINGS["gain"] * MASK

    class Block(nnx.Module):
        def __init__(self, width=3):
            self.width = width + 1

    class Net(nn.Module):
        width: int = 4
        _DEPTH = 6

        @property
        def settings(self):
            return FLAGS.rate, INIT, damp, 99

        @nn.compact
        def __call__(self, x, *, train):
            "The docstring."
            calls.append(1)  # a comment
            return nn.Dense(self.width, kernel_init=nn.initializers.normal(0.5))(reverse(scale(x))), Block

    code = [Net, make_pipeline(FunctionTransformer(lambda x: x[:, 7]), LogisticRegression(C=10))]
""")


def fingerprint(source):
    namespace = {"__name__": "a_config"}
    exec(source, namespace)
    return code_fingerprint.fingerprint(namespace["code"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"gain": 2.0', '"gain": 3.0'),
        ("arange(3)", "ones(3)"),
        ("-gradient", "gradient"),
        ("x * SETTINGS", "x / SETTINGS"),
        ("width + 1", "width + 2"),
        ("width=3", "width=5"),
        ("normal(0.5)", "normal(0.6)"),
        ("x[:, 7]", "x[:, 8]"),
        ("C=10", "C=11"),
        ("rate=0.25", "rate=0.5"),
        ("uniform(0.75)", "uniform(1.0)"),
        ("0.125", "0.25"),
        ("_DEPTH = 6", "_DEPTH = 7"),
        ("99", "98"),
    ],
)
def test_an_edit_anywhere_changes_the_fingerprint(old, new):
    assert fingerprint(SOURCE.replace(old, new)) != fingerprint(SOURCE)


def test_comments_logs_and_other_processes_leave_the_fingerprint_as_it_is():
    edited = SOURCE.replace("The docstring", "More").replace("# a comment", "\n\n").replace("= []", "= [1]")
    assert fingerprint("unused = 1\n" + edited) == fingerprint(SOURCE)
    script = f"{SOURCE}\nfrom jeeg.code_fingerprint import fingerprint\nprint(fingerprint(code))"
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.strip() == fingerprint(SOURCE)


def test_a_changed_constant_gets_a_new_program_and_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = {"value": 1.0}
    jeeg.register_loss("constant", lambda outputs, batch: 0 * outputs.sum() + settings["value"])
    config = own_code.config(train__loss="constant", seeds=1)

    def losses(folder=None):
        jeeg.run(config, folder, trials=DATA, report=False)
        return sorted(jeeg.files.read_csv(path).train_loss[0] for path in tmp_path.rglob("history.csv"))

    assert losses() == losses() == [1]
    (first,) = (tmp_path / "runs").iterdir()
    settings["value"] = 2.0
    with pytest.raises(WorkdirError, match="before the code of the loss 'constant' changed"):
        losses(first)
    assert losses() == losses() == [1, 2]


def test_a_value_that_no_fingerprint_can_see_still_gets_a_new_program(monkeypatch):
    jeeg.register_loss("from_outside", lambda outputs, batch: 0 * outputs.sum() + float(os.getenv("A_LOSS")))
    for value in (1, 2):
        monkeypatch.setenv("A_LOSS", str(value))
        assert own_code.outcomes(DATA, train__loss="from_outside")[0, "all"].history[0, 0] == value


def test_a_renamed_layer_gets_a_new_program():
    def network(name):
        class Named(nn.Module):
            @nn.compact
            def __call__(self, x, *, train):
                return nn.Dense(2, name=name)(x.mean(2))

        jeeg.register("named", Named)
        return jeeg.EEGClassifier("named", epochs=1).fit(DATA.X, DATA.y)

    assert [network(name).predict(DATA.X).shape for name in ("first", "second")] == [(120,)] * 2


def test_a_folder_without_a_record_goes_on_with_a_warning(tmp_path, caplog):
    jeeg.run(toy.config(seeds=1), tmp_path, trials=DATA, report=False)
    manifest = json.loads((tmp_path / "config.json").read_text())
    del manifest["method"]["user_inputs"]
    (tmp_path / "config.json").write_text(json.dumps(manifest))
    assert jeeg.run(toy.config(seeds=2), tmp_path, trials=DATA, report=False).seed.max() == 1
    assert "cannot tell whether the model 'toy' has changed" in caplog.text


def test_predicting_needs_no_hook_and_warns_of_a_changed_network(tmp_path, caplog, monkeypatch):
    jeeg.run(own_code.config(train__optimizer="nesterov", seeds=1), tmp_path, trials=DATA, report=False)
    monkeypatch.setattr("jeeg.training.optimizers.OPTIMIZERS", None)
    before = jeeg.load_model(tmp_path).predict_proba(DATA)
    assert "has changed" not in caplog.text
    monkeypatch.setattr(own_code, "log_power", lambda x: x.mean(2))
    assert not np.allclose(jeeg.load_model(tmp_path).predict_proba(DATA), before)
    assert "the code of the model 'two_layers' has changed" in caplog.text


def test_other_unlabelled_data_are_refused(tmp_path):
    path = toy.save(tmp_path / "more.npz", toy.trials(seed=1))
    config = own_code.config(train__pretrain="masked", data__unlabelled=str(path), seeds=1)
    jeeg.run(config, tmp_path / "work", trials=DATA, report=False)
    toy.save(path, toy.trials(seed=2))
    with pytest.raises(WorkdirError, match=r"the content of data\.unlabelled"):
        jeeg.run(config, tmp_path / "work", trials=DATA, report=False)


def test_a_changed_array_gets_a_new_program():
    # Newer versions of JAX pass large constants as arguments, so their values are not in a program's text.
    values = np.zeros(4096, np.float32)

    def lookup(outputs, batch):
        return 0 * outputs.sum() + jnp.asarray(values)[batch.y].mean()

    jeeg.register_loss("lookup", lookup)
    for value in (1, 2):
        values = np.full(4096, value, np.float32)
        assert own_code.outcomes(DATA, train__loss="lookup")[0, "all"].history[0, 0] == value
