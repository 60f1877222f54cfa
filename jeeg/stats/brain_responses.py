"""Tell the lines and the broadband power that the brain can explain from those that may be artifacts.

`training` indexes the trials to look at, and `is_visible` masks the frequencies that reach the model.
"""

from collections.abc import Sequence

import numpy as np

from jeeg.splits.groups import group_ids
from jeeg.stats import spectral_lines
from jeeg.stats.spectral_lines import Spectrum
from jeeg.trials import Trials

_MAX_STIMULUS_HZ = 45.0  # flicker, and the 40 Hz auditory response, lie below
_MAX_HARMONIC = 5
_ALPHA_HZ = (7.0, 14.0)
_MAX_RHYTHM_HZ = 30.0
# A code evokes a response at most frequencies, where an ERP ends at about 20 Hz and a flicker has a few.
_CODE_HZ = (20.0, 45.0)
_MIN_LOCKING = 4.0
_MIN_LOCKED_SHARE = 0.5


def has_code_response(
    spectrum: Spectrum, training: np.ndarray, is_visible: np.ndarray, trials: Trials
) -> bool:
    """Tell whether most frequencies above those of an ERP are phase-locked to the event, as in a c-VEP."""
    is_used = is_visible & (spectrum.freqs >= _CODE_HZ[0]) & (spectrum.freqs <= _CODE_HZ[1])
    if not is_used.any():
        return False
    coefficients = spectrum.first_segment[..., is_used][training]
    locking = spectral_lines.phase_locking(coefficients, group_ids(trials.subject, trials.y)[training])
    return bool(np.mean(locking > _MIN_LOCKING) > _MIN_LOCKED_SHARE)


def suspect_lines(
    spectrum: Spectrum,
    training: np.ndarray,
    is_visible: np.ndarray,
    y: np.ndarray,
    label_level: str,
    notches: Sequence[float],
) -> list[int]:
    """Return the bins of mains and of the other lines that neither a stimulus nor a rhythm can explain."""
    freqs = spectrum.freqs
    if label_level == "person":  # a label that a person keeps is not a stimulus
        is_brain = (freqs >= _ALPHA_HZ[0]) & (freqs <= _ALPHA_HZ[1])
        is_brain |= (freqs <= _MAX_RHYTHM_HZ) & ~_is_sharp(spectrum, [training])[0]
    else:
        is_brain = freqs <= _MAX_STIMULUS_HZ
        is_sharp = _is_sharp(spectrum, [training[y[training] == k] for k in np.unique(y[training])])
        # A flicker is a sharp line in some classes only. The error of its frequency grows with the harmonic.
        for hz in freqs[is_brain & is_sharp.any(axis=0) & ~is_sharp.all(axis=0)]:
            for n in range(2, _MAX_HARMONIC + 1):
                error = min(n * spectrum.resolution / 2, spectral_lines.HALF_WIDTH_HZ)
                is_brain |= np.abs(freqs - n * hz) <= error + spectral_lines.HALF_WIDTH_HZ

    is_suspect = is_visible & ~is_brain
    lines = spectral_lines.find_lines(spectrum, training, is_suspect, sharp=False)
    for hz in spectral_lines.MAINS_HZ:  # which may be in too few recordings to show in the mean
        line = spectrum.bin_of(hz)
        is_dealt_with = any(abs(hz - other) <= 1 for other in (*notches, *freqs[lines]))
        if hz <= freqs[-1] and is_suspect[line] and not is_dealt_with:
            lines.append(line)
    return lines


def _is_sharp(spectrum: Spectrum, trial_sets: Sequence[np.ndarray]) -> np.ndarray:
    """Return a (set, frequency) mask of the sinusoids in each set of trials."""
    is_sharp = np.zeros((len(trial_sets), len(spectrum.freqs)), bool)
    for mask, rows in zip(is_sharp, trial_sets, strict=True):
        mask[spectral_lines.find_lines(spectrum, rows, spectrum.freqs <= _MAX_STIMULUS_HZ, sharp=True)] = True
    return is_sharp
