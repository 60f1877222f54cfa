"""Pipelines for steady-state visual evoked potentials (SSVEP) and coded stimuli.

Their steps are in `trca.py` and `cca.py`.
"""

from sklearn.pipeline import Pipeline, make_pipeline

from jeeg.baselines.cca import MAX_HZ, CCASpectrum, FilterBankCCA, FRatioWeighting, MaxCorrelationClassifier
from jeeg.baselines.linear import PrevalidatedRidge
from jeeg.baselines.trca import DiscreteCosineTransform, TRCAClassifier
from jeeg.errors import ConfigError
from jeeg.schema import check

# A sub-band is left out as too narrow unless its low edge is below this fraction of its high edge.
_MAX_EDGE_RATIO = 0.8


def trca(
    sfreq: float, lows: tuple[float, ...] = (5.0, 13.0, 21.0), high: float = 80.0, shared: bool = False
) -> Pipeline:
    """Ensemble task-related component analysis (TRCA), with a filter bank (Nakanishi et al., 2018).

    It correlates a spatially filtered trial with each class's mean, so the response must be phase-locked.

    Args:
        lows: The low edge of each sub-band, in Hz.
        high: The high edge of all sub-bands, in Hz.
        shared: Fit a few spatial filters to all classes together, which needs fewer trials.
    """
    high = min(high, sfreq / 2)
    relative_lows = tuple(low / high for low in lows if low < _MAX_EDGE_RATIO * high)
    if not relative_lows:
        relative_lows = (0.0,)
    return make_pipeline(DiscreteCosineTransform(sfreq, high), TRCAClassifier(relative_lows, shared))


def fbcca(
    sfreq: float, frequencies: tuple[float, ...] = (), harmonics: int = 3, sub_bands: int = 3
) -> Pipeline:
    """Filter bank canonical correlation analysis (FBCCA) with sine references (Chen et al., 2015).

    Args:
        frequencies: The stimulus frequencies, in Hz and in any order.
        harmonics: The number of harmonics in a reference, the fundamental included.
        sub_bands: The number of sub-bands. Each starts just below a harmonic of the lowest frequency.
    """
    if not frequencies:
        raise ConfigError(
            "fbcca needs the stimulus frequencies in Hz, in any order: model.frequencies=13,17,21. "
            "The model cca_spectrum finds them itself."
        )
    nyquist = sfreq / 2
    valid = all(0 < frequency < nyquist for frequency in frequencies)
    check(valid, "model.frequencies", frequencies, f"above 0 and below {nyquist:g} Hz, half the rate")
    all_lows = [(harmonic - 0.25) * min(frequencies) for harmonic in range(1, sub_bands + 1)]
    lows = tuple(low for low in all_lows if low < _MAX_EDGE_RATIO * min(nyquist, MAX_HZ))
    return make_pipeline(FilterBankCCA(sfreq, frequencies, harmonics, lows), MaxCorrelationClassifier())


def cca_spectrum(sfreq: float, band: tuple[float, float] = (4.0, 46.0)) -> Pipeline:
    """Canonical correlations with a sine at every frequency, feature selection, and a ridge classifier.

    The stimulus frequencies need not be known: training selects those at which the classes differ.

    Args:
        band: The lowest and the highest frequency, in Hz.
    """
    check(0 < band[0] < band[1], "model.band", band, "a low and a higher edge in Hz")
    return make_pipeline(CCASpectrum(sfreq, band), FRatioWeighting(), PrevalidatedRidge())
