"""Check that the standard models give braindecode's logits from braindecode's weights.

python scripts/parity.py --peer PYTHON    (a Python that has torch and braindecode)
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


class Translation:
    """Collects Flax variables from a PyTorch state dict."""

    def __init__(self, state):
        self.state, self.flat = state, {}

    def weight(self, name):
        """Return a layer's weight with its axes reversed, as Flax has them, and none of length 1."""
        key = f"{name}.weight"
        return self.state[
            key if key in self.state else f"{name}.parametrizations.weight.original"
        ].T.squeeze()

    def put(self, path, value):
        self.flat[f"params/{path}"] = value

    def layer(self, path, name, kernel="kernel"):
        self.put(f"{path}/{kernel}", self.weight(name))
        if f"{name}.bias" in self.state:
            self.put(f"{path}/bias", self.state[f"{name}.bias"])

    def batch_norm(self, path, name):
        self.layer(path, name, "scale")
        for moment in ("mean", "var"):
            self.flat[f"batch_stats/{path}/{moment}"] = self.state[f"{name}.running_{moment}"]

    def split_stem(self, temporal, spatial):
        self.layer("stem", temporal, "temporal")
        self.put("stem/spatial", self.weight(spatial).swapaxes(0, 1))

    def classifier(self, name="final_layer.conv_classifier"):
        self.layer("Dense_0", name)
        self.put("Dense_0/kernel", self.weight(name).reshape(-1, len(self.state[f"{name}.bias"])))

    def stack(self, parts):
        self.flat |= {path: np.stack([part.flat[path] for part in parts]) for path in parts[0].flat}

    def attention(self, path, name, theirs):
        for ours, other in zip(("query", "key", "value", "out"), theirs, strict=True):
            self.layer(f"{path}/SelfAttention_0/{ours}", f"{name}.{other}")


def shallow(t):
    t.split_stem("conv_time_spat.conv_time", "conv_time_spat.conv_spat")
    t.batch_norm("BatchNorm_0", "bnorm")
    t.classifier()


def deep4(t):
    shallow(t)
    for i in range(3):
        t.layer(f"Conv_{i}", f"conv_{i + 2}")
        t.batch_norm(f"BatchNorm_{i + 1}", f"bnorm_{i + 2}")


def eegnet(t):
    t.put("stem/temporal", t.weight("conv_temporal"))
    t.put("stem/spatial", t.weight("conv_spatial"))
    t.put("Conv_0/kernel", t.weight("conv_separable_depth")[:, None])
    t.put("pointwise", t.weight("conv_separable_point"))
    for path, name in (("stem/BatchNorm_0", "temporal"), ("BatchNorm_0", "1"), ("BatchNorm_1", "2")):
        t.batch_norm(path, f"bnorm_{name}")
    t.classifier()


def conformer(t):
    stem = "patch_embedding.shallownet"
    t.split_stem(f"{stem}.0", f"{stem}.1")
    t.put("stem/spatial_bias", t.state[f"{stem}.1.bias"])
    t.batch_norm("BatchNorm_0", f"{stem}.2")
    for i, name in enumerate(("patch_embedding.projection.0", "fc.fc.0", "fc.fc.3", "final_layer")):
        t.layer(f"Dense_{i}", name)
    blocks = [Translation(t.state) for _ in range(6)]
    for i, block in enumerate(blocks):
        block.attention("encoder", f"transformer.{i}.0.fn.1", ("queries", "keys", "values", "projection"))
        for j in range(2):
            block.layer(f"encoder/LayerNorm_{j}", f"transformer.{i}.{j}.fn.0", "scale")
            block.layer(f"encoder/Dense_{j}", f"transformer.{i}.1.fn.1.{3 * j}")
    t.stack(blocks)


def atcnet(t):
    t.put("stem/temporal", t.weight("conv_block.conv1"))
    t.put("stem/spatial", t.weight("conv_block.conv2"))
    t.layer("Conv_0", "conv_block.conv3")
    for i, path in enumerate(("stem/BatchNorm_0", "BatchNorm_0", "BatchNorm_1")):
        t.batch_norm(path, f"conv_block.bn{i + 1}")
    branches = [Translation(t.state) for _ in range(5)]
    for i, branch in enumerate(branches):
        branch.layer("branches", f"final_layer.{i}")
        branch.layer("branches/LayerNorm_0", f"attention_blocks.{i}.ln", "scale")
        branch.attention("branches", f"attention_blocks.{i}.mha", ("fc_q", "fc_k", "fc_v", "fc_o"))
        for j in range(4):
            name = f"temporal_conv_nets.{i}.{j // 2}"
            branch.layer(f"branches/Conv_{j}", f"{name}.conv{j % 2 + 1}")
            branch.batch_norm(f"branches/BatchNorm_{j}", f"{name}.bn{j % 2 + 1}")
    t.stack(branches)


def ctnet(t):
    name = "cnn.eegnet_module"
    t.put("stem/temporal", t.weight(f"{name}.0"))
    t.put("stem/spatial", t.weight(f"{name}.2"))
    t.layer("Conv_0", f"{name}.7")
    for path, place in (("stem/BatchNorm_0", 1), ("BatchNorm_0", 3), ("BatchNorm_1", 8)):
        t.batch_norm(path, f"{name}.{place}")
    t.put("positions", t.state["position.encoding"][0])
    t.layer("Dense_0", "final_layer")
    blocks = [Translation(t.state) for _ in range(6)]
    for i, block in enumerate(blocks):
        name = f"trans.layers.{i}"
        block.attention("encoder", f"{name}.attention.module.0", ("queries", "keys", "values", "projection"))
        for j, part in enumerate(("attention", "feed_forward")):
            block.layer(f"encoder/LayerNorm_{j}", f"{name}.{part}.layernorm", "scale")
            block.layer(f"encoder/Dense_{j}", f"{name}.feed_forward.module.0.{3 * j}")
    t.stack(blocks)


def eegtcnet(t):
    t.put("stem/temporal", t.weight("eegnet_tc.conv1"))
    t.put("stem/spatial", t.weight("eegnet_tc.depthwise_conv")[None])
    t.put("Conv_0/kernel", t.weight("eegnet_tc.separable_conv_depthwise")[:, None])
    t.put("pointwise", t.weight("eegnet_tc.separable_conv_pointwise"))
    for i, path in enumerate(("stem/temporal_norm", "BatchNorm_0", "BatchNorm_1")):
        t.batch_norm(path, f"eegnet_tc.bn{i + 1}")
    for j in range(4):
        t.layer(f"Conv_{j + 1}", f"tcn_block.layers.{j // 2}.{5 * (j % 2)}")
        t.batch_norm(f"BatchNorm_{j + 2}", f"tcn_block.layers.{j // 2}.{5 * (j % 2) + 2}")
    t.layer("shortcut", "tcn_block.downsample")
    t.put("kernel", t.weight("final_layer"))
    t.put("bias", t.state["final_layer.bias"])
    return {"stem_elu": True}


def fbcnet(t):
    t.put("spatial", t.weight("spatial_conv.0"))
    t.put("spatial_bias", t.state["spatial_conv.0.bias"])
    t.batch_norm("BatchNorm_0", "spatial_conv.1")
    t.put("kernel", t.weight("final_layer").reshape(288, 4, 4).swapaxes(0, 1).reshape(-1, 4))
    t.put("bias", t.state["final_layer.bias"])


def tcformer(t):
    mixing = np.split(t.weight("conv_block.channel_dw_conv.0"), 3, axis=1)
    for i in range(3):
        t.put(f"stem_{i}/temporal", t.weight(f"conv_block.temporal_convs.{i}.1"))
        t.put(f"stem_{i}/spatial", mixing[i])
        t.batch_norm(f"stem_{i}/BatchNorm_0", f"conv_block.temporal_convs.{i}.2")
        t.batch_norm(f"BatchNorm_{i}", "conv_block.channel_dw_conv.1")
        for path in [path for path in t.flat if path.split("/")[1] == f"BatchNorm_{i}"]:
            t.flat[path] = np.split(t.flat[path], 3)[i]
    blocks = (
        ("conv_block.channel_reduction", 0),
        ("conv_block.temporal_conv_2", 0),
        ("mix", 0),
        ("reduce", 1),
    )
    for i, (name, first) in enumerate(blocks):
        kernel = t.weight(f"{name}.{first}")
        t.put(f"ConvBlock_{i}/Conv_0/kernel", kernel.reshape(-1, *kernel.shape[-2:]))
        t.batch_norm(f"ConvBlock_{i}/BatchNorm_0", f"{name}.{first + 1}")
    for i in range(2):
        t.put(f"Conv_{i}/kernel", t.weight(f"conv_block.group_attn.att_fc{i + 1}")[None])
        path, name = f"encoder_{i}", f"transformer.{i}"
        pairs = t.weight(f"{name}.attn.key_value_proj").reshape(48, 2, 2, 12)
        for j, (ours, theirs) in enumerate((("query", "query_proj"), ("out", "out_proj"))):
            t.layer(f"{path}/{ours}", f"{name}.attn.{theirs}")
            t.put(f"{path}/{('key', 'value')[j]}/kernel", pairs[:, :, j].reshape(48, -1))
            t.layer(f"{path}/LayerNorm_{j}", f"{name}.norm{j + 1}", "scale")
            t.layer(f"{path}/Dense_{j}", f"{name}.mlp.{2 * j}")
    for j in range(4):
        t.layer(f"Conv_{j + 2}", f"tcn.blocks.{j // 2}.conv{j % 2 + 1}")
        t.batch_norm(f"BatchNorm_{j + 3}", f"tcn.blocks.{j // 2}.bn{j % 2 + 1}")
    t.put("kernel", t.weight("final_layer.conv").reshape(16, 4, 4))
    t.put("bias", t.state["final_layer.conv.bias"].reshape(4, 4))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", default=sys.executable, help="a Python that has torch and braindecode")
    translators = {
        function.__name__: function
        for function in (shallow, conformer, eegnet, deep4, atcnet, ctnet, tcformer, eegtcnet, fbcnet)
    }
    errors, why_not = [], load_kernels()
    print(f"Without the C++ kernels: {why_not}." if why_not else "With and without the C++ kernels.")
    with tempfile.TemporaryDirectory() as folder:
        peer = [parser.parse_args().peer, "-Wignore", Path(__file__).with_name("peer.py")]
        subprocess.run([*peer, "dump", folder, *translators], check=True)
        for name, translate in translators.items():
            t = Translation(dict(np.load(Path(folder, f"{name}.npz"))))
            module = registry.build(name, translate(t), n_classes=4, sfreq=250.0)
            if (size := count_parameters(module, 22, 1000)) != t.state["size"]:
                sys.exit(f"{name} has {size} parameters here and {t.state['size']} in braindecode.")
            variables, differences = unflatten_dict(t.flat, sep="/"), []
            for without in (True, False):
                with without_kernels(without):
                    logits = jax.jit(functools.partial(module.apply, train=False))(variables, t.state["x"])
                differences.append(abs(logits - t.state["logits"]).max())
            errors.append(np.max(differences))
            print(
                f"{name:10} {size:9,} parameters, largest difference {errors[-1]:.1e}, "
                f"largest logit {abs(logits).max():.2f}"
            )
    return 0 if all(error <= TOLERANCE for error in errors) else 1


if __name__ == "__main__":
    sys.exit(main())
