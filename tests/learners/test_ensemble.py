"""`ensemble`: the weighted mean of fixed members."""

import pandas as pd
import tiny
from numpy.testing import assert_allclose

import jeeg


def test_an_ensemble_is_the_weighted_mean_of_members_with_their_own_preprocessing(recording, tmp_path):
    keys = {"train.epochs": 3, "data.band": (4, 20), "data.resample": 50, "split.validation": 0}
    keys = tiny.NETWORK | keys
    network_file = tmp_path / "net.py"
    network_file.write_text(
        f"import jeeg\n\ndef get_config():\n    return jeeg.load_config('collapsed_shallow', {keys})\n"
    )

    def probabilities(folder, config, overrides):
        shared = {"seeds": 1, "data.source": str(recording)}
        jeeg.run(jeeg.load_config(config, shared | overrides), tmp_path / folder, report=False)
        return tiny.probabilities(pd.read_csv(tmp_path / folder / "probabilities.csv"))

    members = [str(network_file), "augmented_tangent"]
    ensemble = probabilities("ensemble", "ensemble", {"model.members": members, "model.weights": (3, 1)})
    network = probabilities("network", members[0], {})
    pipeline = probabilities("pipeline", members[1], {})
    assert_allclose(ensemble, 0.75 * network + 0.25 * pipeline, atol=1e-5)

    network_file.unlink()  # the work folder holds each member's whole config
    loaded = jeeg.load_model(tmp_path / "ensemble")
    assert_allclose(loaded.predict_proba(recording, sessions="2"), ensemble, atol=1e-4)
