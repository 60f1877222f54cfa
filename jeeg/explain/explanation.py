"""The result of interpreting a trained network."""

import dataclasses

import numpy as np
import pandas as pd

from jeeg.explain.kernels import Kernels
from jeeg.explain.stem_signal import StemSignal


@dataclasses.dataclass(frozen=True, eq=False)
class Saliency:
    """Gradient times input, averaged over each class's trials.

    The gradient is that of the class's logit minus the mean logit, with respect to the scaled signal. So a
    positive value means that a stronger signal there is evidence for the class. A class without trials has
    NaN.

    Attributes:
        times: (sample,) in seconds.
        by_time: (class, channel, sample).
        frequencies: (frequency,) in Hz.
        by_frequency: (class, channel, frequency). Its sum over frequencies equals that of `by_time` over
            samples.
    """

    times: np.ndarray
    by_time: np.ndarray
    frequencies: np.ndarray
    by_frequency: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Explanation:
    """What the network of one run has learnt. A part that the model does not have is None.

    Attributes:
        classes: The class names, in the order of every class axis.
        ch_names: The channel names, in the order of every channel axis.
        seed: The run's seed.
        fold: The name of the run's fold.
        n_trials: The number of trials that the network was probed with.
        kernels: The spatiotemporal filters of the first layer.
        saliency: None for a model that sees only the rank order of values, which has no gradient.
        graph: GraphFormer's (channel, channel) edge weights. Row i holds the edges into channel i.
        patterns: For token models, a (pattern, class) table of the fraction of windows with each pattern.
        stem_signal: The output of the first layer, for a model that has `kernels`.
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
