"""What is found out about a decoder."""

import dataclasses

import numpy as np
import pandas as pd

from jeeg.explain.kernels import Kernels
from jeeg.explain.stem_signal import StemSignal


@dataclasses.dataclass(frozen=True, eq=False)
class Saliency:
    """Gradient times input, averaged over each class's trials: by how much that class's logit would rise,
    against the mean logit, if this part of the scaled signal were stronger. A class without trials has NaN.

    Attributes:
        by_time: (class, channel, sample), at `times` in seconds.
        by_frequency: (class, channel, frequency), at `frequencies` in Hz. It has the same sum as `by_time`.
    """

    times: np.ndarray
    by_time: np.ndarray
    frequencies: np.ndarray
    by_frequency: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Explanation:
    """What one run has learnt. A part that the model does not have is None.

    Attributes:
        kernels: The spatiotemporal filters of the first layer.
        saliency: None for a model that sees only the order of values, as that has no gradient.
        graph: GraphFormer's (channel, channel) edge weights; row i holds the edges into channel i.
        patterns: For token models, each pattern's share of the windows, with a column for each class.
        stem_signal: What leaves the first layer, for a model that has `kernels`.
    """

    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    seed: int
    fold: str
    n_trials: int
    kernels: Kernels | None
    saliency: Saliency | None
    graph: np.ndarray | None
    patterns: pd.DataFrame | None
    stem_signal: StemSignal | None = None
