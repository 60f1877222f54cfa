"""The table of the candidates that `auto` tries.

To add one, add a line to `CANDIDATES`. If its settings depend on the size of the trials, give it a sizing
function too. Names are stored in work folders, so an existing one must not change.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

# The types of signal. A costly candidate is tried only if a cheap one of its types does well.
RHYTHMS = "rhythms"  # band power, as in motor imagery
WAVEFORMS = "waveforms"  # event-related and slow potentials
STEADY_STATE = "locked responses"  # steady-state and code-modulated responses to a stimulus
FEATURES = "features"  # spectra and other statistics of each channel

# Trials are resampled to this rate, in Hz, for a candidate that names none.
MAX_SFREQ = 256.0


class TrialSize(NamedTuple):
    """The size of one trial."""

    n_channels: int
    seconds: float
    sfreq: float

    def samples(self, seconds: float, rate: float) -> int:
        """Return how many samples span `seconds`, after downsampling to at most `rate` Hz."""
        return max(1, round(seconds * min(rate, self.sfreq)))


# Config keys and their values.
Overrides = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A line of the table.

    Attributes:
        name: The candidate's name in reports and in stored files.
        config: The bundled config that it starts from.
        signal_types: What it can decode. The report shows the first.
        sizing: Returns the keys that depend on the size of the trials, or None if it does not suit them.
        overrides: Config keys that are the same for all trials.
        min_effort: The lowest `auto.effort` that tries it.
        reducible: For a costly pipeline, the `model.*` key that is lowered if the work must be less.
        default_weight: Its weight in the ensemble that `auto` falls back on where the evidence is thin.
            Variants of one method share a weight of 1.
        family: A name that it shares with its costly variants. Unless the effort is `thorough`, only one of
            them is tried: that whose first type of signal the cheap candidates find most of.
    """

    name: str
    config: str
    signal_types: tuple[str, ...]
    sizing: Callable[[TrialSize], Overrides | None] = lambda trial: {}
    overrides: Overrides = dataclasses.field(default_factory=dict)
    min_effort: str = "quick"
    reducible: str = ""
    default_weight: float = 1.0
    family: str = ""


def _narrow_bands(width: int) -> Overrides:
    return {"model.edges": tuple(range(6, 45, width)), "model.shrinkage": 0.4, "model.components": 8}


def _bands_of_2_hz(trial: TrialSize) -> Overrides | None:
    """Narrow bands can be told apart only in long trials."""
    return _narrow_bands(width=2) if trial.seconds >= 1 else None


def _bands_of_1_hz(trial: TrialSize) -> Overrides | None:
    """So many bands need longer trials still, and give too many features unless the channels are few."""
    return _narrow_bands(width=1) if trial.seconds >= 2 and trial.n_channels <= 16 else None


def _connectivity(trial: TrialSize) -> Overrides | None:
    """A short trial has too few frequencies in a band to estimate a coherency."""
    return {} if trial.seconds >= 2 and trial.n_channels > 1 else None


def _relative_power(trial: TrialSize) -> Overrides | None:
    """A short trial does not resolve the slow bands."""
    return {} if trial.seconds >= 1 else None


def _minirocket(trial: TrialSize) -> Overrides:
    """The work grows with the channels and the time points, so more channels get fewer of those."""
    time_points = max(192, round(640 / trial.n_channels**0.5))
    return {"model.dilations": 12, "model.biases": 3, "model.time_points": time_points}


# A network gets no validation trials, so it keeps its last epoch.
NETWORK_TRAINING = {"train.select": "last", "train.subject_learning_rate": 2e-3}
_FAST_TRAINING = NETWORK_TRAINING | {"train.learning_rate": 1e-2}


def _shallow(trial: TrialSize) -> Overrides:
    """Power is pooled over half a second, or over a fraction of a trial that is very short or long."""
    rate = 80  # that of the config
    stride = trial.samples(min(max(0.25, trial.seconds / 16), trial.seconds / 4), rate)
    taps = trial.samples(min(0.26, trial.seconds / 4), rate)
    return _FAST_TRAINING | {"model.taps": taps, "model.pool": (2 * stride, stride)}


def _eegnet(
    trial: TrialSize, rate: float, pool_seconds: float, second_taps: int, band: tuple[float, float] | None
) -> Overrides:
    """The two poolings together span a quarter of a second, or a fraction of a very short or long trial."""
    first_pool = trial.samples(min(pool_seconds, trial.seconds / 16), rate)
    both_pools = trial.samples(min(max(0.25, trial.seconds / 16), trial.seconds / 8), rate)
    return _FAST_TRAINING | {
        "model.taps": (trial.samples(min(0.5, trial.seconds / 2), rate), second_taps),
        "model.pools": (first_pool, max(1, both_pools // first_pool)),
        "model.momentum": 0.1,
        "data.band": band,
        "data.resample": rate,
        "data.scale": "robust",
        "train.epochs": 60,
        "augment.segments": 4,
        "augment.shift": 0.02,
    }


# The first keeps slow potentials. The second is high-passed, which protects it from drifting electrodes.
_eegnet_64_hz = partial(_eegnet, rate=64.0, pool_seconds=1 / 16, second_taps=8, band=None)
_eegnet_128_hz = partial(_eegnet, rate=128.0, pool_seconds=1 / 32, second_taps=16, band=(1.0, 0.0))


def _conformer(trial: TrialSize) -> Overrides | None:
    """It is made for evoked responses, which are short. Pooling leaves at most about 24 tokens."""
    if trial.seconds > 3:
        return None
    rate = 64  # that of the config
    pool = trial.samples(max(1 / 16, trial.seconds / 24), rate)
    taps = trial.samples(min(0.14, trial.seconds / 4), rate)
    return _FAST_TRAINING | {"model.taps": taps, "model.pool": (pool, pool)}


def _conv_attention(trial: TrialSize) -> Overrides:
    """Size ATCNet or CTNet, so that pooling leaves about 16 tokens for the attention."""
    rate = 128.0
    first_pool = trial.samples(min(1 / 32, trial.seconds / 32), rate)
    return NETWORK_TRAINING | {
        "model.taps": (trial.samples(min(0.25, trial.seconds / 4), rate), 16),
        "model.pools": (first_pool, max(1, trial.samples(trial.seconds, rate) // first_pool // 16)),
        "data.resample": rate,
        "train.learning_rate": 3e-3,
        "train.epochs": 80,
    }


_ERP_BAND = {"data.band": (0.5, 20.0), "data.resample": 64.0}
_WHITENED_ERP_BAND = _ERP_BAND | {"data.whiten": "channels", "model.whitening": 0.75}
_SHARED_FILTERS = {"model.shared": True, "model.lows": (3.0,), "model.high": 60.0}
_SLOW_SHARED_FILTERS = {"model.shared": True, "model.lows": (1.0,), "model.high": 15.0}

_FOREST = {"model.trees": 200}
_FBCNET = NETWORK_TRAINING | {"train.learning_rate": 3e-3}
_ROCKET = {"model.kernels": 1000, "model.prevalidated": True, "data.whiten": "channels", "data.scale": "none"}

_waveform_lda = partial(Recipe, config="waveform_lda", signal_types=(WAVEFORMS,), default_weight=1 / 4)
_trca = partial(Recipe, config="trca", signal_types=(STEADY_STATE,), default_weight=1 / 3)
_narrow_bank = partial(Recipe, config="filter_bank_tangent", signal_types=(RHYTHMS,), default_weight=1 / 2)
_forest = partial(Recipe, signal_types=(FEATURES,), overrides=_FOREST, reducible="trees")
_normal = partial(Recipe, min_effort="normal")
_thorough = partial(Recipe, min_effort="thorough")

# In the order in which they are tried. Cheap ones come first, because they decide on the costly ones.
CANDIDATES = (
    _waveform_lda("waveform_lda"),
    _waveform_lda("waveform_lda, coarse", overrides={"model.blocks": 8}),
    _waveform_lda("waveform_lda, filtered", overrides=_ERP_BAND),
    _waveform_lda("waveform_lda, whitened", overrides=_WHITENED_ERP_BAND),
    Recipe("xdawn_tangent", "xdawn_tangent", (WAVEFORMS,)),
    _trca("trca"),
    _trca("trca, shared filters", overrides=_SHARED_FILTERS),
    _trca("trca, slow", overrides=_SLOW_SHARED_FILTERS),
    Recipe("cca_spectrum", "cca_spectrum", (STEADY_STATE,)),
    Recipe("tangent_lr", "tangent_lr", (RHYTHMS,)),
    Recipe("filter_bank_tangent", "filter_bank_tangent", (RHYTHMS,)),
    Recipe("fbcsp", "fbcsp", (RHYTHMS,)),
    _narrow_bank("filter_bank_tangent, 2 Hz", sizing=_bands_of_2_hz),
    _narrow_bank("filter_bank_tangent, 1 Hz", sizing=_bands_of_1_hz),
    Recipe("augmented_tangent", "augmented_tangent", (RHYTHMS,)),
    Recipe("connectivity", "connectivity", (RHYTHMS,), _connectivity),
    Recipe("relative_power_linear", "relative_power_linear", (FEATURES, RHYTHMS), _relative_power),
    Recipe("spectra_linear", "spectra_linear", (FEATURES, RHYTHMS)),
    _forest("spectra_forest", "spectra_forest"),
    _forest("relative_power_forest", "relative_power_forest", sizing=_relative_power),
    _normal("rocket", "rocket", (FEATURES, WAVEFORMS), overrides=_ROCKET, reducible="kernels"),
    _normal("minirocket", "minirocket", (FEATURES,), _minirocket, reducible="dilations"),
    _normal("shallow", "motor_imagery", (RHYTHMS,), _shallow),
    _normal("eegnet, 64 Hz", "eegnet", (WAVEFORMS, RHYTHMS, FEATURES), _eegnet_64_hz, family="eegnet"),
    _normal("eegnet, 128 Hz", "eegnet", (RHYTHMS, WAVEFORMS, FEATURES), _eegnet_128_hz, family="eegnet"),
    _normal("conformer", "conformer_p300", (WAVEFORMS,), _conformer),
    _thorough("fbcnet", "fbcnet", (RHYTHMS,), overrides=_FBCNET),
    _thorough("atcnet", "atcnet", (RHYTHMS, WAVEFORMS), _conv_attention),
    _thorough("ctnet", "ctnet", (RHYTHMS, WAVEFORMS), _conv_attention),
)
