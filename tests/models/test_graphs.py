"""GraphFormer's three graphs, and the Conformer's variants from Vinther (2024)."""

import jax
import numpy as np
import pytest
from gradients import normal
from scipy.stats import zscore

from jeeg.data.electrodes import positions
from jeeg.learners import registry
from jeeg.models.graphs import distance_graph
from jeeg.models.layers import BatchNorm
from jeeg.models.shapes import abstract_variables

NAMES = ("C3", "C1", "Cz", "Oz")


def is_captured(layer, method):
    """Capture the output of every layer but batch norms, which may return `ops.Tiles` and not an array."""
    return not isinstance(layer, BatchNorm) and method == "__call__"


def with_random_variables(module, x, *, train=False):
    """Return random variables, and a function that returns each layer's output for an input."""
    rng = np.random.default_rng(0)
    shapes = abstract_variables(module, *x.shape[1:])
    variables = jax.tree.map(lambda a: rng.uniform(0.1, 1, a.shape).astype("f"), shapes)
    variables["params"] = jax.tree.map(lambda a: a - 0.5, variables["params"])
    apply = jax.jit(
        lambda x: module.apply(variables, x, train=train, capture_intermediates=is_captured, mutable=True)
    )
    return variables, lambda x: apply(x)[1]["intermediates"]


def test_the_fixed_graph_falls_off_with_distance():
    edges = np.asarray(distance_graph(positions(NAMES)))
    assert edges[0, 1] > edges[0, 2] > edges[0, 3] >= 0
    assert edges[0, 0] == 0
    np.testing.assert_array_equal(edges, edges.T)
    assert distance_graph(positions(["Cz"])).tolist() == [[0]]


@pytest.mark.parametrize(("edges", "reached"), [("none", [0]), ("nearby", [0, 1, 2])])
def test_a_signal_spreads_only_along_the_edges(edges, reached):
    fields = {"edges": edges, "blocks": 1, "layers": 0, "pool": (4, 4)}
    module = registry.build("graphformer", fields, n_classes=2, sfreq=64.0, ch_names=NAMES)
    x = np.asarray(normal(1, 4, 16))
    variables, layer_outputs = with_random_variables(module, x)

    def graph_convolution(x):
        """Return the (channel, sample) output for the only trial."""
        return layer_outputs(x)["Dense_0"]["__call__"][0][0]

    changed = x.copy()
    changed[:, 0] *= 2
    before = graph_convolution(x)
    after = graph_convolution(changed)
    assert np.flatnonzero(abs(after - before).max(1) > 1e-2).tolist() == reached
    assert "graph" not in variables["params"]


def test_the_learnt_graph_does_not_warn_about_unknown_positions(caplog):
    registry.build("graphformer", n_classes=2, sfreq=64.0, ch_names=("nowhere", "C3"))
    assert not caplog.text


@pytest.mark.parametrize(("place", "nodes"), [("before", 4), ("after", 6)])
def test_conformer_graph_nodes_are_electrodes_or_filters(place, nodes):
    fields = {"graph": place, "filters": 6, "taps": 3, "pool": (4, 4), "layers": 0}
    x = normal(2, 4, 18)
    _, layer_outputs = with_random_variables(registry.build("conformer", fields, n_classes=2), x)
    layers = layer_outputs(x)
    assert layers["learnt_graph"]["__call__"][0].shape == (nodes, nodes)
    assert ("adjacency" in layers) == (place == "before")  # the report draws it on a head


def test_elu_first_puts_the_elu_before_the_batch_norm():
    fields = {
        "filters": 2,
        "taps": 1,
        "pool": (4, 4),
        "layers": 0,
        "dropout": 0,
        "elu_first": True,
        "head": (),
    }
    x = np.asarray(normal(5, 3, 16))
    variables, layer_outputs = with_random_variables(
        registry.build("collapsed_conformer", fields, n_classes=2), x, train=True
    )
    stem = variables["params"]["stem"]
    norm = variables["params"]["BatchNorm_0"]
    h = x.swapaxes(1, 2) @ stem["kernel"][0] + stem["bias"]
    h = zscore(np.where(h > 0, h, np.expm1(h)), axis=(0, 1)) * norm["scale"] + norm["bias"]
    np.testing.assert_allclose(
        layer_outputs(x)["Dropout_0"]["__call__"][0], h.reshape(5, 4, 4, 2).mean(2), atol=1e-3
    )
    assert variables["params"]["Dense_1"]["kernel"].shape == (4 * 2, 2)
