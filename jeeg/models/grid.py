"""Three-dimensional convolutions over a map of the scalp."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg import ops
from jeeg.models.base import signals_to_logits
from jeeg.models.blocks import RecurrentStack
from jeeg.models.layers import BatchNorm, Dense, Dropout, fan_in_uniform
from jeeg.models.recurrent import Readout, read_out
from jeeg.ops.volume import conv3d
from jeeg.schema import check


def electrode_grid(positions: np.ndarray, size: int) -> np.ndarray:
    """Return (channel, row, column) weights that lay electrodes on a grid, nose up and left ear left.

    The scalp is flattened by each electrode's angle from the vertex and stretched to fill the grid. Each
    electrode gets the nearest cell that is free; where there are more electrodes than cells, neighbours share
    one and are averaged. Those without a position (NaN) take the cells that are left, in reading order.
    """
    from scipy.optimize import linear_sum_assignment

    count, known = len(positions), np.isfinite(positions).all(1)
    cells = np.indices((size, size)).reshape(2, -1).T
    cost = 1e-9 * (np.linspace(0, size * size - 1, count)[:, None] - np.arange(size * size)) ** 2
    if known.any():
        right, front, up = positions[known].T
        radius = np.hypot(right, front)
        flat = np.stack([-front, right], 1) * (np.arctan2(radius, up) / np.maximum(radius, 1e-12))[:, None]
        flat -= (flat.max(0) + flat.min(0)) / 2
        flat = (flat / max(abs(flat).max(), 1e-12) + 1) * (size - 1) / 2
        cost[known] = np.square(flat[:, None] - cells).sum(-1)
    _, slots = linear_sum_assignment(np.tile(cost, -(-count // len(cells))))
    chosen = np.eye(len(cells), dtype=np.float32)[slots % len(cells)]
    return (chosen / np.maximum(chosen.sum(0), 1)).reshape(count, size, size)


class Conv3DGRU(nn.Module):
    """Electrodes on a grid, convolutions over the grid and time, then a GRU (Hager et al.)."""

    n_classes: int
    positions: tuple[tuple[float, float, float], ...] | None = None
    grid: int = 7
    filters: tuple[int, ...] = (8, 16)
    taps: int = 7
    pool: int = 3
    width: int = 64
    dropout: float = 0.5
    readout: Readout = "last"

    @nn.compact
    @signals_to_logits
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        least = 2 * len(self.filters) + 1
        check(self.grid >= least, "model.grid", self.grid, f"at least {least} for these convolutions")
        positions = np.full((x.shape[1], 3), np.nan) if self.positions is None else np.array(self.positions)
        x = jnp.einsum("bct,crk->btrk", x, electrode_grid(positions, self.grid))[..., None]
        for block, features in enumerate(self.filters):
            kernel = self.param(f"kernel_{block}", fan_in_uniform, (self.taps, 3, 3, x.shape[-1], features))
            x = ops.elu(ops.max_pool(conv3d(x, kernel, padding="same"), self.pool))
            x = Dropout(self.dropout)(BatchNorm()(x, train=train), train=train)
        x = x.reshape(*x.shape[:2], x.shape[2] * x.shape[3] * x.shape[4])
        x = RecurrentStack("gru", self.width)(x, train=train)
        return Dense(self.n_classes)(read_out(x, self.readout))
