"""Values and edges on a head that is seen from above, nose up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

from jeeg.data.electrodes import positions
from jeeg.report.page import COLOURS, GREY

DIVERGING = "RdBu_r"
_FEWEST_FOR_A_MAP = 5


class Head:
    """Where each channel is drawn: a channel at the height of the ears and the eyebrows lies at radius 1."""

    def __init__(self, ch_names: Sequence[str]) -> None:
        self.names = list(ch_names)
        # About the centre of the standard head, a channel's radius is its angle from the top.
        right, front, up = (positions(ch_names) - (0, 0.023, 0.042)).T
        flat = np.maximum(np.hypot(right, front), 1e-9)
        self.places = np.c_[right, front] * (np.arctan2(flat, up) / flat / (np.pi / 2))[:, None]
        self.known = np.isfinite(self.places).all(1)
        placed = np.unique(self.places[self.known], axis=0)
        # A row of electrodes, such as C3, Cz and C4, says nothing about the rest of the scalp.
        enough = self.known.sum() == len(placed) >= max(_FEWEST_FOR_A_MAP, len(self.names) / 2)
        self.has_map = bool(enough and np.linalg.svd(placed - placed.mean(0))[1][1] > 0.2)

    def show(self, axes: Any, values: np.ndarray, limit: float) -> None:
        """Draw a value for each channel: as a map, or as bars where the places allow none."""
        if not self.has_map:
            axes.bar(range(len(values)), values, color=np.where(values > 0, COLOURS[1], COLOURS[0]))
            self.label_channels(axes.xaxis, rotation=90)
            axes.set(ylim=(-1.05 * limit, 1.05 * limit), yticks=[0])
            return
        from mne.viz import plot_topomap

        # The map ends just beyond the electrodes, so that nothing is claimed there.
        shape = {"sphere": 1.0, "extrapolate": "local", "border": 0.0, "contours": 0, "res": 48}
        colours = {"cmap": DIVERGING, "vlim": (-limit, limit)}
        plot_topomap(values[self.known], self.places[self.known], axes=axes, show=False, **shape, **colours)

    def show_graph(self, axes: Any, weights: np.ndarray, most: int) -> None:
        """Draw the strongest edges; `weights[i, j]` leads from j into i. Unplaced channels sit on a ring."""
        turn = 2 * np.pi * np.arange(len(self.names)) / len(self.names)
        places = self.places if self.known.all() else np.c_[np.sin(turn), np.cos(turn)]
        directed = not np.allclose(weights, weights.T, atol=1e-6)
        shown = weights if directed else np.triu(weights)
        order = np.argsort(-shown, axis=None)[: min(most, np.count_nonzero(shown > 0))]
        into, origin = np.unravel_index(order, weights.shape)
        strength = weights[into, origin] / max(weights.max(), 1e-12)
        lines = np.stack([places[origin], places[into]], 1)
        axes.add_collection(
            LineCollection(lines, linewidths=0.2 + 1.6 * strength, color=COLOURS[0], alpha=0.6)
        )
        if directed and len(order):
            along = places[into] - places[origin]
            along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-9)
            heads = {"scale": 1, "scale_units": "xy", "angles": "xy", "headwidth": 6, "width": 0.004}
            axes.quiver(*(places[into] - 0.13 * along).T, *(0.07 * along).T, color=COLOURS[0], **heads)
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": GREY, "linewidth": 0.5}
        for name, place in zip(self.names, places, strict=True):
            axes.text(*place, name, ha="center", va="center", fontsize=6.5, bbox=box)
        _outline(axes, max(1.0, abs(places).max()), visible=self.known.all())

    def label_channels(self, axis: Any, **text: Any) -> None:
        """Name as many channels along an axis as can be read."""
        step = -(-len(self.names) // 24)
        axis.set_ticks(range(0, len(self.names), step), self.names[::step], fontsize=6, **text)


def _outline(axes: Any, reach: float, visible: Any) -> None:
    if visible:
        axes.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linewidth=0.8))
        axes.plot([-0.12, 0, 0.12], [0.993, 1.12, 0.993], color=GREY, linewidth=0.8)
    axes.set(xlim=(-reach - 0.15, reach + 0.15), ylim=(-reach - 0.15, reach + 0.15), aspect="equal")
    axes.set_axis_off()
