"""The table of the candidates that `auto` tries.

To add one, add a line to `CANDIDATES`. If its settings or its cost depend on the size of the trials, give it
a sizing function too. Names are stored in work folders, so an existing one must not change.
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


class Sizing(NamedTuple):
    """What depends on the size of the trials.

    Attributes:
        overrides: Config keys, such as kernel lengths.
        n_features: About how many values are kept in memory for each trial.
        cost: The work of one pass over one trial, in the units of `budget.Effort`. 0 marks a cheap candidate.
    """

    overrides: Mapping[str, Any] = {}
    n_features: float = 0
    cost: float = 0


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A line of the table.

    Attributes:
        name: The candidate's name in reports and in stored files.
        config: The bundled config that it starts from.
        signal_types: What it can decode. The report shows the first.
        sizing: Returns its `Sizing` for some trials, or None if it does not suit them.
        overrides: Config keys that are the same for all trials.
        min_effort: The lowest `auto.effort` that tries it.
    """

    name: str
    config: str
    signal_types: tuple[str, ...]
    sizing: Callable[[TrialSize], Sizing | None] = lambda trial: Sizing()
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    min_effort: str = "quick"


class _CostModel(NamedTuple):
    """A rough model of the work of one pass over a trial, in units of about 3,000 multiplications.

    Attributes:
        per_sample: The layers after the channels have been mixed.
        per_channel_sample: The layers that see each channel.
        per_trial: The work that does not grow with the trial's length.
    """

    per_sample: float
    per_channel_sample: float
    per_trial: float = 0

    def of(self, n_samples: float, n_channels: int) -> float:
        return self.per_trial + n_samples * (self.per_sample + self.per_channel_sample * n_channels)


# Estimates for each model at the sizes below. They decide whether a candidate is tried and how many epochs a
# network gets, so changing one changes the results of `auto`.
_ROCKET_COST = _CostModel(per_sample=2, per_channel_sample=0.5, per_trial=2000)
_SHALLOW_COST = _CostModel(per_sample=0.28, per_channel_sample=0.024)
_EEGNET_COST = _CostModel(per_sample=0.2, per_channel_sample=0.008)
_CONFORMER_COST = _CostModel(per_sample=0.2, per_channel_sample=0.01, per_trial=40)
_FBCNET_COST = _CostModel(per_sample=2, per_channel_sample=0.15)
_ATCNET_COST = _CostModel(per_sample=0.8, per_channel_sample=0.02)
_CTNET_COST = _CostModel(per_sample=1.2, per_channel_sample=0.02)
# Multiplied by the square root of the number of channels, as a tree's split samples sqrt(n) of n features.
_FOREST_COST = 10

# Rough counts of features, which only decide whether a candidate fits in memory.
_FILTER_BANK_BANDS = 11  # between the default edges of `baselines.bandpower`
_LAGGED_COVARIANCE_MATRICES = 8  # the size of a lagged covariance, in plain covariances
_NARROW_BANK_HZ = 40  # the width of the whole bank
_SPECTRAL_FEATURES_PER_CHANNEL = 80
_TRCA_VALUES_PER_SAMPLE = 2
_ROCKET_FEATURES = 8000


def _covariances(trial: TrialSize, n_matrices: float = 1) -> Sizing:
    return Sizing(n_features=n_matrices * trial.n_channels**2)


def _filter_bank(trial: TrialSize) -> Sizing:
    return _covariances(trial, _FILTER_BANK_BANDS)


def _lagged_covariances(trial: TrialSize) -> Sizing:
    return _covariances(trial, _LAGGED_COVARIANCE_MATRICES)


def _narrow_bands(trial: TrialSize, width: int) -> Sizing:
    overrides = {"model.edges": tuple(range(6, 45, width)), "model.shrinkage": 0.4, "model.components": 8}
    return Sizing(overrides, n_features=_NARROW_BANK_HZ / width * trial.n_channels**2)


def _bands_of_2_hz(trial: TrialSize) -> Sizing | None:
    """Narrow bands can be told apart only in long trials."""
    return _narrow_bands(trial, width=2) if trial.seconds >= 1 else None


def _bands_of_1_hz(trial: TrialSize) -> Sizing | None:
    """So many bands need longer trials still, and give too many features unless the channels are few."""
    return _narrow_bands(trial, width=1) if trial.seconds >= 2 and trial.n_channels <= 16 else None


def _trca(trial: TrialSize) -> Sizing:
    n_samples = trial.seconds * min(trial.sfreq, MAX_SFREQ)
    return Sizing(n_features=_TRCA_VALUES_PER_SAMPLE * trial.n_channels * n_samples)


def _spectra(trial: TrialSize) -> Sizing:
    return Sizing(n_features=_SPECTRAL_FEATURES_PER_CHANNEL * trial.n_channels)


def _spectra_forest(trial: TrialSize) -> Sizing:
    return _spectra(trial)._replace(cost=_FOREST_COST * trial.n_channels**0.5)


def _rocket(trial: TrialSize) -> Sizing:
    overrides = {"model.kernels": 2000, "data.whiten": "channels", "data.scale": "none"}
    n_samples = trial.seconds * min(trial.sfreq, MAX_SFREQ)
    return Sizing(overrides, _ROCKET_FEATURES, _ROCKET_COST.of(n_samples, trial.n_channels))


def _network(trial: TrialSize, rate: float, cost: _CostModel, overrides: Mapping[str, Any]) -> Sizing:
    """Size a network that runs at `rate` Hz. It gets no validation trials, so it keeps its last epoch."""
    training = {"train.select": "last", "train.learning_rate": 1e-2, "train.subject_learning_rate": 2e-3}
    n_samples = trial.samples(trial.seconds, rate)
    return Sizing({**training, **overrides}, cost=cost.of(n_samples, trial.n_channels))


def _shallow(trial: TrialSize) -> Sizing:
    """Power is pooled over half a second, or over a fraction of a trial that is very short or long."""
    rate = 80  # that of the config
    stride = trial.samples(min(max(0.25, trial.seconds / 16), trial.seconds / 4), rate)
    taps = trial.samples(min(0.26, trial.seconds / 4), rate)
    return _network(trial, rate, _SHALLOW_COST, {"model.taps": taps, "model.pool": (2 * stride, stride)})


def _eegnet(
    trial: TrialSize, rate: float, pool_seconds: float, second_taps: int, band: tuple[float, float] | None
) -> Sizing:
    """The two poolings together span a quarter of a second, or a fraction of a very short or long trial."""
    first_pool = trial.samples(min(pool_seconds, trial.seconds / 16), rate)
    both_pools = trial.samples(min(max(0.25, trial.seconds / 16), trial.seconds / 8), rate)
    overrides = {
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
    return _network(trial, rate, _EEGNET_COST, overrides)


# The first keeps slow potentials. The second is high-passed, which protects it from drifting electrodes.
_eegnet_64_hz = partial(_eegnet, rate=64.0, pool_seconds=1 / 16, second_taps=8, band=None)
_eegnet_128_hz = partial(_eegnet, rate=128.0, pool_seconds=1 / 32, second_taps=16, band=(1.0, 0.0))


def _conformer(trial: TrialSize) -> Sizing:
    """Pooling leaves at most about 24 tokens for the attention."""
    rate = 64  # that of the config
    pool = trial.samples(max(1 / 16, trial.seconds / 24), rate)
    taps = trial.samples(min(0.14, trial.seconds / 4), rate)
    return _network(trial, rate, _CONFORMER_COST, {"model.taps": taps, "model.pool": (pool, pool)})


def _fbcnet(trial: TrialSize) -> Sizing:
    rate = 100  # that of the config
    return _network(trial, rate, _FBCNET_COST, {"train.learning_rate": 3e-3})


def _conv_attention(trial: TrialSize, cost: _CostModel) -> Sizing:
    """Size ATCNet or CTNet, so that pooling leaves about 16 tokens for the attention."""
    rate = 128.0
    first_pool = trial.samples(min(1 / 32, trial.seconds / 32), rate)
    overrides = {
        "model.taps": (trial.samples(min(0.25, trial.seconds / 4), rate), 16),
        "model.pools": (first_pool, max(1, trial.samples(trial.seconds, rate) // first_pool // 16)),
        "data.resample": rate,
        "train.learning_rate": 3e-3,
        "train.epochs": 80,
    }
    return _network(trial, rate, cost, overrides)


_atcnet = partial(_conv_attention, cost=_ATCNET_COST)
_ctnet = partial(_conv_attention, cost=_CTNET_COST)

_ERP_BAND = {"data.band": (0.5, 20.0), "data.resample": 64.0}
_WHITENED_ERP_BAND = _ERP_BAND | {"data.whiten": "channels", "model.whitening": 0.75}
_SHARED_FILTERS = {"model.shared": True, "model.lows": (3.0,), "model.high": 60.0}
_SLOW_SHARED_FILTERS = {"model.shared": True, "model.lows": (1.0,), "model.high": 15.0}

# In the order in which they are tried. Cheap ones come first, because they decide on the costly ones.
CANDIDATES = (
    Recipe("waveform_lda", "waveform_lda", (WAVEFORMS,)),
    Recipe("waveform_lda, coarse", "waveform_lda", (WAVEFORMS,), overrides={"model.blocks": 8}),
    Recipe("waveform_lda, filtered", "waveform_lda", (WAVEFORMS,), overrides=_ERP_BAND),
    Recipe("waveform_lda, whitened", "waveform_lda", (WAVEFORMS,), overrides=_WHITENED_ERP_BAND),
    Recipe("xdawn_tangent", "xdawn_tangent", (WAVEFORMS,)),
    Recipe("trca", "trca", (STEADY_STATE,), _trca),
    Recipe("trca, shared filters", "trca", (STEADY_STATE,), _trca, overrides=_SHARED_FILTERS),
    Recipe("trca, slow", "trca", (STEADY_STATE,), _trca, overrides=_SLOW_SHARED_FILTERS),
    Recipe("cca_spectrum", "cca_spectrum", (STEADY_STATE,)),
    Recipe("tangent_lr", "tangent_lr", (RHYTHMS,), _covariances),
    Recipe("filter_bank_tangent", "filter_bank_tangent", (RHYTHMS,), _filter_bank),
    Recipe("fbcsp", "fbcsp", (RHYTHMS,), _filter_bank),
    Recipe("filter_bank_tangent, 2 Hz", "filter_bank_tangent", (RHYTHMS,), _bands_of_2_hz),
    Recipe("filter_bank_tangent, 1 Hz", "filter_bank_tangent", (RHYTHMS,), _bands_of_1_hz),
    Recipe("augmented_tangent", "augmented_tangent", (RHYTHMS,), _lagged_covariances),
    Recipe("spectra_linear", "spectra_linear", (FEATURES, RHYTHMS), _spectra),
    Recipe("spectra_forest", "spectra_forest", (FEATURES,), _spectra_forest),
    Recipe("rocket", "rocket", (FEATURES,), _rocket, min_effort="normal"),
    Recipe("shallow", "motor_imagery", (RHYTHMS,), _shallow, min_effort="normal"),
    Recipe("eegnet, 64 Hz", "eegnet", (RHYTHMS, WAVEFORMS, FEATURES), _eegnet_64_hz, min_effort="normal"),
    Recipe("eegnet, 128 Hz", "eegnet", (RHYTHMS, WAVEFORMS, FEATURES), _eegnet_128_hz, min_effort="normal"),
    Recipe("conformer", "conformer_p300", (WAVEFORMS,), _conformer, min_effort="normal"),
    Recipe("fbcnet", "fbcnet", (RHYTHMS,), _fbcnet, min_effort="thorough"),
    Recipe("atcnet", "atcnet", (RHYTHMS, WAVEFORMS), _atcnet, min_effort="thorough"),
    Recipe("ctnet", "ctnet", (RHYTHMS, WAVEFORMS), _ctnet, min_effort="thorough"),
)
