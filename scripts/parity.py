"""Check that the standard models give braindecode's logits from braindecode's weights.

python scripts/parity.py --peer PYTHON    (a Python that has torch and braindecode)

Each function in `CONVERSIONS` copies one model's weights from PyTorch's layers to Flax's. It may return
fields that jeeg's model needs in order to match braindecode's.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from flax.traverse_util import unflatten_dict

from jeeg.learners import registry
from jeeg.models.shapes import count_parameters
from jeeg.ops.backend import without_kernels
from jeeg.training.kernel_build import load_kernels

TOLERANCE = 1e-4
# What EEGConformer and CTNet call the query, key, value and output layers of their attention.
CONFORMER_ATTENTION = ("queries", "keys", "values", "projection")


class WeightConverter:
    """Collects Flax variables from a PyTorch state dict.

    In its methods, `path` is a place in the Flax variables and `name` is a layer of the PyTorch model.

    Attributes:
        state: The state dict, as NumPy arrays.
        variables: The Flax variables so far, by paths such as "params/Dense_0/kernel".
    """

    def __init__(self, state):
        self.state = state
        self.variables = {}

    def weight(self, name):
        """Return a layer's weight with its axes reversed, as Flax has them, and without axes of length 1."""
        key = f"{name}.weight"
        if key not in self.state:
            key = f"{name}.parametrizations.weight.original"
        return self.state[key].T.squeeze()

    def put(self, path, value):
        self.variables[f"params/{path}"] = value

    def layer(self, path, name, weight_name="kernel"):
        """Copy a layer's weight, and its bias if it has one."""
        self.put(f"{path}/{weight_name}", self.weight(name))
        if f"{name}.bias" in self.state:
            self.put(f"{path}/bias", self.state[f"{name}.bias"])

    def batch_norm(self, path, name):
        self.layer(path, name, "scale")
        for moment in ("mean", "var"):
            self.variables[f"batch_stats/{path}/{moment}"] = self.state[f"{name}.running_{moment}"]

    def split_stem(self, temporal, spatial):
        """Copy a temporal convolution and the spatial one that follows it."""
        self.layer("stem", temporal, "temporal")
        self.put("stem/spatial", self.weight(spatial).swapaxes(0, 1))

    def classifier(self, name="final_layer.conv_classifier"):
        """Copy a final convolution over all remaining samples into a dense layer."""
        self.layer("Dense_0", name)
        n_classes = len(self.state[f"{name}.bias"])
        self.put("Dense_0/kernel", self.weight(name).reshape(-1, n_classes))

    def stack(self, parts):
        """Add the variables of repeated blocks, which jeeg stacks along a first axis."""
        self.variables |= {
            path: np.stack([part.variables[path] for part in parts]) for path in parts[0].variables
        }

    def attention(self, path, name, torch_names):
        for flax_name, torch_name in zip(("query", "key", "value", "out"), torch_names, strict=True):
            self.layer(f"{path}/SelfAttention_0/{flax_name}", f"{name}.{torch_name}")


def shallow(converter):
    converter.split_stem("conv_time_spat.conv_time", "conv_time_spat.conv_spat")
    converter.batch_norm("BatchNorm_0", "bnorm")
    converter.classifier()


def deep4(converter):
    shallow(converter)
    for i in range(3):
        converter.layer(f"Conv_{i}", f"conv_{i + 2}")
        converter.batch_norm(f"BatchNorm_{i + 1}", f"bnorm_{i + 2}")


def eegnet(converter):
    converter.put("stem/temporal", converter.weight("conv_temporal"))
    converter.put("stem/spatial", converter.weight("conv_spatial"))
    converter.put("Conv_0/kernel", converter.weight("conv_separable_depth")[:, None])
    converter.put("pointwise", converter.weight("conv_separable_point"))
    converter.batch_norm("stem/BatchNorm_0", "bnorm_temporal")
    converter.batch_norm("BatchNorm_0", "bnorm_1")
    converter.batch_norm("BatchNorm_1", "bnorm_2")
    converter.classifier()


def conformer(converter):
    stem = "patch_embedding.shallownet"
    converter.split_stem(f"{stem}.0", f"{stem}.1")
    converter.put("stem/spatial_bias", converter.state[f"{stem}.1.bias"])
    converter.batch_norm("BatchNorm_0", f"{stem}.2")
    for i, name in enumerate(("patch_embedding.projection.0", "fc.fc.0", "fc.fc.3", "final_layer")):
        converter.layer(f"Dense_{i}", name)
    blocks = [WeightConverter(converter.state) for _ in range(6)]
    for i, block in enumerate(blocks):
        block.attention("encoder", f"transformer.{i}.0.fn.1", CONFORMER_ATTENTION)
        for j in range(2):
            block.layer(f"encoder/LayerNorm_{j}", f"transformer.{i}.{j}.fn.0", "scale")
            block.layer(f"encoder/Dense_{j}", f"transformer.{i}.1.fn.1.{3 * j}")
    converter.stack(blocks)


def atcnet(converter):
    converter.put("stem/temporal", converter.weight("conv_block.conv1"))
    converter.put("stem/spatial", converter.weight("conv_block.conv2"))
    converter.layer("Conv_0", "conv_block.conv3")
    for i, path in enumerate(("stem/BatchNorm_0", "BatchNorm_0", "BatchNorm_1")):
        converter.batch_norm(path, f"conv_block.bn{i + 1}")
    branches = [WeightConverter(converter.state) for _ in range(5)]
    for i, branch in enumerate(branches):
        branch.layer("branches", f"final_layer.{i}")
        branch.layer("branches/LayerNorm_0", f"attention_blocks.{i}.ln", "scale")
        branch.attention("branches", f"attention_blocks.{i}.mha", ("fc_q", "fc_k", "fc_v", "fc_o"))
        for j in range(4):
            block, position = divmod(j, 2)
            name = f"temporal_conv_nets.{i}.{block}"
            branch.layer(f"branches/Conv_{j}", f"{name}.conv{position + 1}")
            branch.batch_norm(f"branches/BatchNorm_{j}", f"{name}.bn{position + 1}")
    converter.stack(branches)


def ctnet(converter):
    name = "cnn.eegnet_module"
    converter.put("stem/temporal", converter.weight(f"{name}.0"))
    converter.put("stem/spatial", converter.weight(f"{name}.2"))
    converter.layer("Conv_0", f"{name}.7")
    converter.batch_norm("stem/BatchNorm_0", f"{name}.1")
    converter.batch_norm("BatchNorm_0", f"{name}.3")
    converter.batch_norm("BatchNorm_1", f"{name}.8")
    converter.put("positions", converter.state["position.encoding"][0])
    converter.layer("Dense_0", "final_layer")
    blocks = [WeightConverter(converter.state) for _ in range(6)]
    for i, block in enumerate(blocks):
        name = f"trans.layers.{i}"
        block.attention("encoder", f"{name}.attention.module.0", CONFORMER_ATTENTION)
        for j, part in enumerate(("attention", "feed_forward")):
            block.layer(f"encoder/LayerNorm_{j}", f"{name}.{part}.layernorm", "scale")
            block.layer(f"encoder/Dense_{j}", f"{name}.feed_forward.module.0.{3 * j}")
    converter.stack(blocks)


def eegtcnet(converter):
    converter.put("stem/temporal", converter.weight("eegnet_tc.conv1"))
    converter.put("stem/spatial", converter.weight("eegnet_tc.depthwise_conv")[None])
    converter.put("Conv_0/kernel", converter.weight("eegnet_tc.separable_conv_depthwise")[:, None])
    converter.put("pointwise", converter.weight("eegnet_tc.separable_conv_pointwise"))
    for i, path in enumerate(("stem/temporal_norm", "BatchNorm_0", "BatchNorm_1")):
        converter.batch_norm(path, f"eegnet_tc.bn{i + 1}")
    for j in range(4):
        block, position = divmod(j, 2)
        conv_index = 5 * position
        converter.layer(f"Conv_{j + 1}", f"tcn_block.layers.{block}.{conv_index}")
        converter.batch_norm(f"BatchNorm_{j + 2}", f"tcn_block.layers.{block}.{conv_index + 2}")
    converter.layer("shortcut", "tcn_block.downsample")
    converter.put("kernel", converter.weight("final_layer"))
    converter.put("bias", converter.state["final_layer.bias"])
    return {"stem_elu": True}


def fbcnet(converter):
    converter.put("spatial", converter.weight("spatial_conv.0"))
    converter.put("spatial_bias", converter.state["spatial_conv.0.bias"])
    converter.batch_norm("BatchNorm_0", "spatial_conv.1")
    converter.put("kernel", converter.weight("final_layer").reshape(288, 4, 4).swapaxes(0, 1).reshape(-1, 4))
    converter.put("bias", converter.state["final_layer.bias"])


def tcformer(converter):
    _tcformer_stems(converter)
    conv_blocks = (  # with the index of the convolution in each, which its batch norm follows
        ("conv_block.channel_reduction", 0),
        ("conv_block.temporal_conv_2", 0),
        ("mix", 0),
        ("reduce", 1),
    )
    for i, (name, conv_index) in enumerate(conv_blocks):
        kernel = converter.weight(f"{name}.{conv_index}")
        converter.put(f"ConvBlock_{i}/Conv_0/kernel", kernel.reshape(-1, *kernel.shape[-2:]))
        converter.batch_norm(f"ConvBlock_{i}/BatchNorm_0", f"{name}.{conv_index + 1}")
    for i in range(2):
        converter.put(f"Conv_{i}/kernel", converter.weight(f"conv_block.group_attn.att_fc{i + 1}")[None])
    for i in range(2):
        _tcformer_encoder(converter, f"encoder_{i}", f"transformer.{i}")
    for j in range(4):
        block, position = divmod(j, 2)
        converter.layer(f"Conv_{j + 2}", f"tcn.blocks.{block}.conv{position + 1}")
        converter.batch_norm(f"BatchNorm_{j + 3}", f"tcn.blocks.{block}.bn{position + 1}")
    converter.put("kernel", converter.weight("final_layer.conv").reshape(16, 4, 4))
    converter.put("bias", converter.state["final_layer.conv.bias"].reshape(4, 4))


def _tcformer_stems(converter):
    """Divide braindecode's one spatial convolution and its batch norm among jeeg's three stems."""
    spatial = np.split(converter.weight("conv_block.channel_dw_conv.0"), 3, axis=1)
    for i in range(3):
        converter.put(f"stem_{i}/temporal", converter.weight(f"conv_block.temporal_convs.{i}.1"))
        converter.put(f"stem_{i}/spatial", spatial[i])
        converter.batch_norm(f"stem_{i}/BatchNorm_0", f"conv_block.temporal_convs.{i}.2")
        converter.batch_norm(f"BatchNorm_{i}", "conv_block.channel_dw_conv.1")
        norm_paths = [path for path in converter.variables if path.split("/")[1] == f"BatchNorm_{i}"]
        for path in norm_paths:
            converter.variables[path] = np.split(converter.variables[path], 3)[i]


def _tcformer_encoder(converter, path, name):
    keys_and_values = converter.weight(f"{name}.attn.key_value_proj").reshape(48, 2, 2, 12)
    converter.layer(f"{path}/query", f"{name}.attn.query_proj")
    converter.put(f"{path}/key/kernel", keys_and_values[:, :, 0].reshape(48, -1))
    converter.put(f"{path}/value/kernel", keys_and_values[:, :, 1].reshape(48, -1))
    converter.layer(f"{path}/out", f"{name}.attn.out_proj")
    for j in range(2):
        converter.layer(f"{path}/LayerNorm_{j}", f"{name}.norm{j + 1}", "scale")
        converter.layer(f"{path}/Dense_{j}", f"{name}.mlp.{2 * j}")


CONVERSIONS = {
    "shallow": shallow,
    "conformer": conformer,
    "eegnet": eegnet,
    "deep4": deep4,
    "atcnet": atcnet,
    "ctnet": ctnet,
    "tcformer": tcformer,
    "eegtcnet": eegtcnet,
    "fbcnet": fbcnet,
}


def compare_logits(name, dump):
    """Print and return the largest difference between jeeg's logits and those that peer.py has dumped."""
    converter = WeightConverter(dump)
    fields = CONVERSIONS[name](converter)
    module = registry.build(name, fields, n_classes=4, sfreq=250.0)
    n_parameters = count_parameters(module, 22, 1000)
    if n_parameters != dump["n_parameters"]:
        sys.exit(f"{name} has {n_parameters} parameters here and {dump['n_parameters']} in braindecode.")

    variables = unflatten_dict(converter.variables, sep="/")
    differences = []
    for kernels_off in (True, False):
        with without_kernels(kernels_off):
            logits = jax.jit(functools.partial(module.apply, train=False))(variables, dump["x"])
        differences.append(abs(logits - dump["logits"]).max())
    difference = np.max(differences)
    print(
        f"{name:10} {n_parameters:9,} parameters, largest difference {difference:.1e}, "
        f"largest logit {abs(logits).max():.2f}"
    )
    return difference


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", default=sys.executable, help="a Python that has torch and braindecode")
    args = parser.parse_args()
    kernel_error = load_kernels()
    if kernel_error:
        print(f"Without the C++ kernels: {kernel_error}.")
    else:
        print("With and without the C++ kernels.")

    differences = []
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("peer.py")
        subprocess.run([args.peer, "-Wignore", script, "dump", folder, *CONVERSIONS], check=True)
        for name in CONVERSIONS:
            dump = dict(np.load(Path(folder, f"{name}.npz")))
            differences.append(compare_logits(name, dump))
    return 0 if all(difference <= TOLERANCE for difference in differences) else 1


if __name__ == "__main__":
    sys.exit(main())
