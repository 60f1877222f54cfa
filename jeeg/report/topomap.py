"""Topomaps and channel graphs, on a head that is seen from above with the nose up."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

from jeeg.data.electrodes import positions
from jeeg.report.style import BLUE, DIVERGING_COLORMAP, GREY, RED

# The centre of the standard head, as (right, front, up) in metres.
_HEAD_CENTRE = (0, 0.023, 0.042)
_MIN_CHANNELS_FOR_TOPOMAP = 5
# Electrodes count as one row if the second singular value of their positions is no larger than this.
_MIN_SPREAD_ACROSS_ROW = 0.2
_MAX_CHANNEL_LABELS = 24


class ChannelLayout:
    """The 2D positions of some channels, looked up by their standard names.

    Attributes:
        ch_names: The channels.
        positions: (channel, 2), as (right, front); NaN for an unknown name. Radius 1 is at the height of the
            ears and the eyebrows.
        has_position: (channel,) mask of the known names.
        supports_topomap: Whether the known positions cover enough of the scalp to interpolate between.
    """

    def __init__(self, ch_names: Sequence[str]) -> None:
        self.ch_names = list(ch_names)
        self.positions = _project_to_plane(positions(ch_names))
        self.has_position = np.isfinite(self.positions).all(axis=1)
        self.supports_topomap = _covers_scalp(self.positions[self.has_position], len(self.ch_names))

    def plot_values(self, ax: Axes, values: np.ndarray, limit: float) -> None:
        """Plot (channel,) values from -`limit` to `limit`: as a topomap if possible, and else as bars."""
        if not self.supports_topomap:
            ax.bar(range(len(values)), values, color=np.where(values > 0, RED, BLUE))
            self.set_channel_ticks(ax.xaxis, rotation=90)
            ax.set(ylim=(-1.05 * limit, 1.05 * limit), yticks=[0])
            return
        from mne.viz import plot_topomap

        plot_topomap(
            values[self.has_position],
            self.positions[self.has_position],
            axes=ax,
            show=False,
            sphere=1.0,
            extrapolate="local",  # end the map just beyond the electrodes
            border=0.0,
            contours=0,
            res=48,
            cmap=DIVERGING_COLORMAP,
            vlim=(-limit, limit),
        )

    def plot_graph(self, ax: Axes, weights: np.ndarray, max_edges: int) -> None:
        """Plot the strongest edges between the channels. `weights[i, j]` is the edge from j into i.

        If any channel has no known position, all are placed on a circle instead of on a head.
        """
        is_on_head = self.has_position.all()
        nodes = self.positions if is_on_head else _points_on_circle(len(self.ch_names))

        is_directed = not np.allclose(weights, weights.T, atol=1e-6)
        edges = weights if is_directed else np.triu(weights)
        n_edges = min(max_edges, np.count_nonzero(edges > 0))
        strongest = np.argsort(-edges, axis=None)[:n_edges]
        targets, sources = np.unravel_index(strongest, weights.shape)
        strength = weights[targets, sources] / max(weights.max(), 1e-12)
        segments = np.stack([nodes[sources], nodes[targets]], axis=1)
        ax.add_collection(LineCollection(segments, linewidths=0.2 + 1.6 * strength, color=BLUE, alpha=0.6))
        if is_directed and n_edges:
            _draw_arrowheads(ax, nodes[sources], nodes[targets])

        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": GREY, "linewidth": 0.5}
        for name, (x, y) in zip(self.ch_names, nodes, strict=True):
            ax.text(x, y, name, ha="center", va="center", fontsize=6.5, bbox=box)
        if is_on_head:
            _draw_head_outline(ax)
        extent = max(1.0, abs(nodes).max()) + 0.15
        ax.set(xlim=(-extent, extent), ylim=(-extent, extent), aspect="equal")
        ax.set_axis_off()

    def set_channel_ticks(self, axis: Axis, rotation: float = 0) -> None:
        """Label an axis with the channels' names, skipping some if there are too many to read."""
        step = math.ceil(len(self.ch_names) / _MAX_CHANNEL_LABELS)
        axis.set_ticks(
            range(0, len(self.ch_names), step), self.ch_names[::step], fontsize=6, rotation=rotation
        )


def _project_to_plane(positions_3d: np.ndarray) -> np.ndarray:
    """Project (channel, 3) positions so that a channel's radius is its angle from the vertex, over 90°."""
    right, front, up = (positions_3d - _HEAD_CENTRE).T
    horizontal_distance = np.maximum(np.hypot(right, front), 1e-9)
    angle = np.arctan2(horizontal_distance, up)
    radial_scale = angle / horizontal_distance / (np.pi / 2)
    return np.column_stack([right, front]) * radial_scale[:, None]


def _covers_scalp(known_positions: np.ndarray, n_channels: int) -> bool:
    distinct = np.unique(known_positions, axis=0)
    has_duplicates = len(distinct) < len(known_positions)
    if has_duplicates or len(distinct) < max(_MIN_CHANNELS_FOR_TOPOMAP, n_channels / 2):
        return False
    # A row of electrodes, such as C5 to C6, tells nothing about the rest of the scalp.
    singular_values = np.linalg.svd(distinct - distinct.mean(axis=0)).S
    return bool(singular_values[1] > _MIN_SPREAD_ACROSS_ROW)


def _points_on_circle(n_points: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(n_points) / n_points
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _draw_arrowheads(ax: Axes, starts: np.ndarray, ends: np.ndarray) -> None:
    """Draw an arrowhead on each edge, a little before its end so that the channel's label leaves it free."""
    directions = ends - starts
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-9)
    x, y = (ends - 0.13 * directions).T
    dx, dy = (0.07 * directions).T
    ax.quiver(x, y, dx, dy, color=BLUE, scale=1, scale_units="xy", angles="xy", headwidth=6, width=0.004)


def _draw_head_outline(ax: Axes) -> None:
    ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linewidth=0.8))
    ax.plot([-0.12, 0, 0.12], [0.993, 1.12, 0.993], color=GREY, linewidth=0.8)  # the nose
