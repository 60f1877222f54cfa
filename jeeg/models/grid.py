"""Three-dimensional convolutions over time and a grid of electrodes."""

import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from jeeg import ops
from jeeg.models.base import check_shapes
from jeeg.models.blocks import Readout, RecurrentStack, read_out
from jeeg.models.graphs import ElectrodePositions
from jeeg.models.layers import BatchNorm, Dense, Dropout, fan_in_uniform
from jeeg.ops.volume import conv3d
from jeeg.schema import check

# The scale of the costs of electrodes without a position: so small that they displace no other electrode.
_UNKNOWN_POSITION_COST = 1e-9


class Conv3DGRU(nn.Module):
    """Electrodes on a square grid, convolutions over time and the grid, then a GRU (Hager et al.).

    Attributes:
        grid: The number of the grid's rows, and of its columns. Each convolution takes 2 off both.
        filters: The number of filters of each convolution. A filter covers 3 x 3 cells.
        taps: The filters' length in time.
        pool: The size of the max pooling over time after each convolution.
        width: The size of the GRU's hidden state.
        dropout: The dropout rate after each convolution.
        readout: Classify the GRU's "last" output, or its "mean" output over time.
    """

    n_classes: int
    positions: ElectrodePositions | None = None
    grid: int = 7
    filters: tuple[int, ...] = (8, 16)
    taps: int = 7
    pool: int = 3
    width: int = 64
    dropout: float = 0.5
    readout: Readout = "last"

    @nn.compact
    @check_shapes
    def __call__(self, x: Array, *, train: bool) -> Array:
        """Map (trial, channel, sample) signals to (trial, class) logits."""
        min_grid = 2 * len(self.filters) + 1
        check(self.grid >= min_grid, "model.grid", self.grid, f"at least {min_grid} for these convolutions")

        # From here on: (trial, time, row, column, feature)
        positions = np.full((x.shape[1], 3), np.nan) if self.positions is None else np.array(self.positions)
        x = jnp.einsum("bct,crk->btrk", x, electrode_grid(positions, self.grid))[..., None]

        for block, features in enumerate(self.filters):
            kernel = self.param(f"kernel_{block}", fan_in_uniform, (self.taps, 3, 3, x.shape[-1], features))
            x = conv3d(x, kernel, padding="same")
            x = ops.elu(ops.max_pool(x, self.pool))
            x = BatchNorm()(x, train=train)
            x = Dropout(self.dropout)(x, train=train)

        n_trials, n_steps, n_rows, n_columns, n_features = x.shape
        x = x.reshape(n_trials, n_steps, n_rows * n_columns * n_features)
        x = RecurrentStack("gru", self.width)(x, train=train)
        return Dense(self.n_classes)(read_out(x, self.readout))


def electrode_grid(positions: np.ndarray, size: int) -> np.ndarray:
    """Assign the electrodes to the cells of a square grid, seen from above with the nose up.

    The assignment minimises the summed squared distance from the projected electrodes to their cells. Only
    where there are more electrodes than cells can some share a cell, which then holds their mean. Electrodes
    without a position are spread over the remaining cells, row by row.

    Args:
        positions: (channel, 3): right, front and up, or NaN where unknown.
        size: The number of rows, and of columns.

    Returns:
        (channel, row, column): the weight of each channel in each cell.
    """
    from scipy.optimize import linear_sum_assignment

    n_channels = len(positions)
    n_cells = size * size
    cells = np.indices((size, size)).reshape(2, n_cells).T  # each cell's row and column

    evenly_spread = np.linspace(0, n_cells - 1, n_channels)
    cost = _UNKNOWN_POSITION_COST * (evenly_spread[:, None] - np.arange(n_cells)) ** 2
    is_known = np.isfinite(positions).all(1)
    if is_known.any():
        projected = _project_onto_grid(positions[is_known], size)
        cost[is_known] = np.square(projected[:, None] - cells).sum(-1)

    # Offer each cell as often as it takes for every electrode to get one.
    _, slots = linear_sum_assignment(np.tile(cost, math.ceil(n_channels / n_cells)))
    assigned = np.eye(n_cells, dtype=np.float32)[slots % n_cells]
    weights = assigned / np.maximum(assigned.sum(0), 1)
    return weights.reshape(n_channels, size, size)


def _project_onto_grid(positions: np.ndarray, size: int) -> np.ndarray:
    """Return each electrode's fractional (row, column), by the azimuthal equidistant projection."""
    right, front, up = positions.T
    radius = np.hypot(right, front)
    angle_from_vertex = np.arctan2(radius, up)
    projected = np.stack([-front, right], axis=1) * (angle_from_vertex / np.maximum(radius, 1e-12))[:, None]
    # Centre the electrodes, and stretch them to fill the grid.
    projected -= (projected.max(0) + projected.min(0)) / 2
    projected /= max(abs(projected).max(), 1e-12)
    return (projected + 1) * (size - 1) / 2
