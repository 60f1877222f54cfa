import numpy as np
import pytest

LEARNER_CONFIG = """
import jeeg
import numpy as np
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer


def channel_mean(X, channel, log):
    with open(log, "a") as file:
        file.write("x")
    return X[:, [channel]].mean(axis=2)


def one_channel(channel: int = 0, strength: float = 1.0):
    feature = FunctionTransformer(channel_mean, kw_args={{"channel": channel, "log": {log!r}}})
    return make_pipeline(feature, RidgeClassifier(alpha=strength))


def get_config():
    jeeg.register("one_channel", one_channel)
    config = jeeg.default_config("one_channel")
    config.data.source = {data!r}
    config.seeds = 3
    return config
"""


@pytest.fixture
def learner(tmp_path):
    """Write learner.py, a config whose model uses one of three channels. Only channel 1 is informative.

    Each call of the model appends a character to calls.txt, so that a test can tell how much was trained.
    """
    y = np.tile([0, 1], 80)
    X = np.random.default_rng(0).normal(size=(160, 3, 16)).astype("float32")
    X[:, 1] += 0.7 * y[:, None]
    subject = np.repeat([1, 2, 3, 4], 40)
    session = np.tile(np.repeat([1, 2], 20), 4)
    np.savez(tmp_path / "data.npz", X=X, y=y, sfreq=16, subject=subject, session=session)
    path = tmp_path / "learner.py"
    path.write_text(LEARNER_CONFIG.format(data=str(tmp_path / "data.npz"), log=str(tmp_path / "calls.txt")))
    return path


@pytest.fixture
def study_file(tmp_path):
    """Return a function that writes its keyword arguments as a study file, and returns the path."""

    def write(**study):
        (tmp_path / "study.py").write_text(f"def get_config():\n    return {study!r}\n")
        return tmp_path / "study.py"

    return write
