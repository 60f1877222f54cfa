"""The work of a network is counted from its program."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jeeg.training.cost import count_work
from jeeg.training.flat_network import Network


class Wide(nn.Module):
    steps: int

    @nn.compact
    def __call__(self, x, *, train):
        x = nn.Conv(200, (50,), padding="VALID", use_bias=False)(x.mT)[:, 0]
        matrix = self.param("matrix", nn.initializers.ones, (200, 200))
        x, _ = jax.lax.scan(lambda x, _: (x @ matrix, None), x, length=self.steps)
        return jnp.tile(x[:, :1], 2)


def test_convolutions_and_loops_count_their_multiplications():
    few, many = (count_work(Network(Wide(steps), channels=20, samples=59, n_classes=2)) for steps in (1, 11))
    assert many - few == 10 * (200 * 200 + 4 * 200)
    multiplications = 10 * 200 * 50 * 20 + 200 * 200
    assert multiplications < few < 1.02 * multiplications
