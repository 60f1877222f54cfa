"""The layers of the papers' models, against the shapes and parameter counts in the papers."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from scipy.stats import zscore

from jeeg import JeegError
from jeeg.data.electrodes import positions
from jeeg.learners import registry
from jeeg.models.graphs import LearntGraph, chebyshev_terms
from jeeg.models.grid import electrode_grid
from jeeg.models.shapes import abstract_variables, count_parameters
from jeeg.ops.patterns import ordinal_tokens
from jeeg.ops.random import make_key

MONTAGE_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz".split()  # noqa: SIM905
KEY = make_key(np.array([1, 2], np.uint32))


def build(name, **fields):
    return registry.build(name, fields, n_classes=4, sfreq=250.0)


def layer_shapes(name, samples):
    """Return the shape of each layer's output for one trial of 22 channels."""
    module = build(name)

    def run(x):
        variables = module.init(KEY, x, train=False)
        return module.apply(variables, x, train=False, capture_intermediates=True, mutable="intermediates")[1]

    captured = jax.eval_shape(run, jax.ShapeDtypeStruct((1, 22, samples), jnp.float32))["intermediates"]
    return {
        "/".join(path[:-1]): outputs[0].shape
        for path, outputs in flatten_dict(captured).items()
        if path[-1] == "__call__"
    }


@pytest.mark.parametrize(("name", "samples", "count"), [("conv4", 275, 272_329), ("conv3_lstm", 400, 77_489)])
def test_parameter_counts_match_hager(name, samples, count):
    assert count_parameters(build(name), 22, samples) == count


def test_first_layer_of_conv4_lstm2_matches_hager():
    first = abstract_variables(build("conv4_lstm2"), 22, 275)["params"]["Conv_0"]
    assert first["kernel"].size + first["bias"].size == 13_775


SHAPES = {
    ("vanilla_cnn", 1000): {
        "stem": (1, 1001, 80),
        "Dropout_0": (1, 250, 80),
        "ConvBlock_0": (1, 251, 24),
        "Dropout_1": (1, 31, 24),
    },
    ("resnet", 1000): {
        "ConvBlock_0": (1, 1001, 50),
        "Dropout_0": (1, 501, 50),
        **{f"ConvBlock_{i}": (1, 251, 22) for i in (1, 2, 3)},
        **{f"ConvBlock_{i}": (1, 126, 24) for i in (4, 5, 6)},
        "Dropout_3": (1, 288),
    },
    ("vit", 1000): {
        "BatchNorm_0": (1, 1001, 40),
        "Dropout_0": (1, 250, 40),
        "Dense_0": (1, 125, 64),
        "Positions_0": (1, 126, 64),
        "EncoderBlock_0": (1, 126, 64),
    },
    ("conv4", 275): {
        **{f"Conv_{i}": (1, n, 25 * 2**i) for i, n in enumerate((275, 92, 31, 11))},
        **{f"Dropout_{i}": (1, n, 25 * 2**i) for i, n in enumerate((92, 31, 11, 4))},
    },
    ("cnn_lstm", 1000): {"Dropout_3": (1, 12, 64), "RecurrentStack_0": (1, 64, 32)},
    ("graphformer", 1000): {"Dropout_2": (1, 22, 1000), "Positions_0": (1, 198, 22)},
    ("transformer_only", 1000): {"Positions_0": (1, 1000, 22)},
}


@pytest.mark.parametrize(("name", "samples"), SHAPES)
def test_layer_shapes(name, samples):
    found = layer_shapes(name, samples)
    expected = SHAPES[name, samples]
    assert {layer: found[layer] for layer in expected} == expected


def test_vanilla_cnn_filters_are_grouped_as_in_the_appendix():
    params = abstract_variables(build("vanilla_cnn"), 22, 1000)["params"]
    assert params["stem"]["temporal"].shape == (64, 40)
    assert params["stem"]["spatial"].shape == (5 * 22, 80)
    assert params["ConvBlock_0"]["Conv_0"]["kernel"].shape == (16, 10, 24)
    assert params["Dense_0"]["kernel"].shape == (744, 4)


def test_vit_stem_equals_convolution_norm_elu_and_grouped_convolution():
    module = build("vit", filters=(4, 6), groups=2, taps=6, layers=0)
    rng = np.random.default_rng(0)
    x = rng.normal(1, 2, (5, 3, 40)).astype(np.float32)
    variables = jax.tree.map(
        lambda a: rng.normal(size=a.shape).astype("f"), abstract_variables(module, 3, 40)
    )
    seen = []

    def keep_input(method, args, kwargs, context):
        if context.module.name == "BatchNorm_0" and context.method_name == "__call__":
            seen.append(args[0])
        return method(*args, **kwargs)

    @jax.jit
    def stem(x):
        with nn.intercept_methods(keep_input):
            module.apply(variables, x, train=True, rngs=KEY, mutable="batch_stats")
        return seen[0]

    params = variables["params"]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, [(0, 0), (0, 0), (3, 3)]), 6, axis=2)
    h = zscore(windows @ params["temporal"], axis=(0, 1, 2))
    h = h * params["temporal_norm"]["scale"] + params["temporal_norm"]["bias"]
    h = np.where(h > 0, h, np.expm1(h))  # ELU
    groups = zip(np.split(h, 2, axis=-1), np.split(params["spatial"], 2, axis=-1), strict=True)
    outputs = [np.einsum("bctm,mco->bto", filtered, spatial) for filtered, spatial in groups]
    expected = np.concatenate(outputs, axis=-1)
    np.testing.assert_allclose(stem(x), expected, atol=1e-3)


def test_attention_memory_is_bounded_on_the_longest_sequence_of_the_thesis():
    module = build("permutation_transformer", window=4, stride=6, layers=1)
    variables = abstract_variables(module, 22, 1001)
    x = jax.ShapeDtypeStruct((64, 22, 1001), jnp.float32)

    def loss(params, x):
        return module.apply({"params": params}, x, train=True, rngs=KEY).sum()

    lowered = jax.jit(jax.grad(loss)).lower(variables["params"], x)
    used = lowered.compile().memory_analysis().temp_size_in_bytes
    attention_weights_bytes = 64 * 2 * 1210**2 * 4  # trials, heads, tokens squared, float32
    assert used < attention_weights_bytes / 2


def logits_and_intermediates(module, x):
    @jax.jit
    def run(x):
        variables = module.init(KEY, x, train=False)
        return module.apply(variables, x, train=False, mutable="intermediates")

    return run(x)


def test_ordinal_former_is_invariant_to_increasing_transforms_without_amplitude():
    x = np.random.default_rng(0).normal(size=(1, 2, 130)).astype(np.float32)
    x = np.concatenate([x, np.exp(x)])
    fields = {"layers": 0, "delays": (0.008, 0.02)}
    logits, state = logits_and_intermediates(build("ordinal_former", **fields), x)
    np.testing.assert_allclose(logits[0], logits[1], atol=1e-6)
    np.testing.assert_array_equal(state["intermediates"]["tokens"][0], ordinal_tokens(x, 3, 1, delay=2))
    logits, _ = logits_and_intermediates(build("ordinal_former", amplitude=True, **fields), x)
    assert abs(logits[0] - logits[1]).max() > 1e-3


@pytest.mark.parametrize(("name", "fields"), [("ordinal_former", {}), ("graphformer", {"nodes": "power"})])
def test_number_of_tokens_does_not_depend_on_the_sampling_rate(name, fields):
    def tokens(sfreq):
        module = registry.build(name, fields, n_classes=2, sfreq=sfreq)
        return abstract_variables(module, 3, 4 * sfreq)["params"]["Positions_0"]["positions"].shape[0]

    assert np.ptp([tokens(160), tokens(250), tokens(512)]) <= 1


def test_learnt_graph_is_one_way_symmetric_or_sparse_as_configured():
    def edges(**fields):
        return np.asarray(jax.jit(lambda: LearntGraph(**fields).init_with_output(KEY, 8)[0])())

    directed = edges()
    undirected = edges(directed=False)
    sparse = edges(directed=False, neighbours=2)
    np.testing.assert_array_equal((directed > 0) ^ (directed.T > 0), ~np.eye(8, dtype=bool))
    np.testing.assert_allclose(undirected, undirected.T)
    np.testing.assert_allclose(np.sort(sparse)[:, -2:], np.sort(undirected)[:, -2:], rtol=1e-5)
    assert ((sparse > 0).sum(1) == 2).all()


def test_chebyshev_terms_are_the_polynomials_of_the_laplacian():
    rng = np.random.default_rng(0)
    adjacency = rng.random((4, 4))
    x = rng.normal(size=(2, 4, 5))
    laplacian = -np.linalg.inv(np.diag(1 + adjacency.sum(1))) @ adjacency
    for k, term in enumerate(chebyshev_terms(adjacency, x, 4)):
        coefficients = np.polynomial.chebyshev.cheb2poly(np.eye(4)[k])
        matrix = sum(c * np.linalg.matrix_power(laplacian, n) for n, c in enumerate(coefficients))
        np.testing.assert_allclose(term, matrix @ x, atol=1e-5)


def test_grid_preserves_the_order_of_electrodes_on_the_scalp():
    grid = electrode_grid(positions(MONTAGE_2A), 7)
    cell = {name: tuple(np.argwhere(grid[i])[0]) for i, name in enumerate(MONTAGE_2A)}
    assert len(set(cell.values())) == 22
    assert [cell[name][1] for name in ("C5", "C3", "C1", "Cz", "C2", "C4", "C6")] == list(range(7))
    midline = [cell[name] for name in ("Fz", "FCz", "Cz", "CPz", "Pz", "POz")]
    assert midline == sorted(midline)
    assert {column for _, column in midline} == {3}


@pytest.mark.parametrize(
    "names", [["Cz"], ["a", "b", "c"], ["C3", "odd", "C4"], [*MONTAGE_2A * 3], ["a"] * 128]
)
def test_every_channel_of_any_montage_gets_one_grid_cell(names):
    grid = electrode_grid(positions(names), 7)
    assert ((grid > 0).sum((1, 2)) == 1).all()
    np.testing.assert_allclose(grid.sum(0)[grid.any(0)], 1, rtol=1e-6)


def test_warning_names_the_channels_without_a_position(caplog):
    module = registry.build("conv3d_gru", n_classes=2, ch_names=("C3", "left ear", "C4"))
    assert "none is known for left ear" in caplog.text
    assert module.positions[0][0] < 0 < module.positions[2][0]


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("permutation_transformer", {"window": 10}, "model.window must be from 2 to 9"),
        ("conv4", {"taps": (3, 3)}, "as many as model.filters"),
        ("conv3d_gru", {"grid": 4}, "model.grid must be at least 5"),
        ("tst", {"max_steps": 0}, "model.max_steps must be at least 1"),
        ("ordinal_former", {"delays": ()}, "model.delays"),
        ("transformer_only", {"heads": 0}, "model.heads must be at least 1"),
        ("resnet", {"blocks": (8, 0)}, "model.blocks must be at least 1"),
        ("lstm", {"layers": -1}, "model.layers must be at least 0"),
        ("graphformer", {"edges": "nearby"}, "needs every channel's position"),
        ("conformer", {"head": (8, 8, 8)}, "a rate for each of model.head"),
        ("vit", {"groups": 3}, "3 groups do not divide"),
    ],
)
def test_error_for_an_invalid_field_names_it(name, fields, message):
    with pytest.raises(JeegError, match=message):
        abstract_variables(build(name, **fields), 3, 500)
