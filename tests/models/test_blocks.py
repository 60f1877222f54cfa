"""The blocks and sequence helpers that several networks share."""

import flax.linen as nn
import jax
import numpy as np
import pytest

from jeeg.models.blocks import tcn_branch, to_sequence
from jeeg.models.encoder import EncoderBlock
from jeeg.models.layers import Dropout


class TCNBranch(nn.Module):
    @nn.compact
    def __call__(self, x):
        return tcn_branch(x, features=4, taps=2, dilation=3, dropout=0.5, train=False)


def test_tcn_branch_is_causal_and_dilated():
    x = np.zeros((2, 16, 3), np.float32)
    x[1, 5] = 1
    y, _ = jax.jit(TCNBranch().init_with_output)(jax.random.key(0), x)
    assert np.flatnonzero(abs(y[1] - y[0]).max(1) > 1e-4).tolist() == [5, 8, 11]


@pytest.mark.parametrize(("max_steps", "shape"), [(None, (10, 3)), (20, (10, 3)), (5, (5, 6)), (4, (3, 9))])
def test_to_sequence_joins_samples_into_at_most_max_steps(max_steps, shape):
    assert to_sequence(np.zeros((2, 3, 10)), max_steps).shape == (2, *shape)


@pytest.mark.parametrize("norm_first", [True, False])
def test_encoder_dropout_layers_keep_the_names_that_determine_their_masks(norm_first):
    calls = []

    def record_dropout(method, args, kwargs, context):
        if isinstance(context.module, Dropout) and context.method_name == "__call__":
            calls.append((context.module.name, args[0].shape[-1]))
        return method(*args, **kwargs)

    block = EncoderBlock(heads=2, hidden=8, dropout=0.1, norm_first=norm_first)
    with nn.intercept_methods(record_dropout):
        jax.eval_shape(lambda x: block.init(jax.random.key(0), x, train=False), np.zeros((1, 3, 4), "f"))
    assert calls == [("Dropout_0", 4), ("Dropout_2", 8), ("Dropout_1", 4)]
