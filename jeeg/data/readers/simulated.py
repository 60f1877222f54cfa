"""Simulated EEG: dipoles in a spherical head, with 1/f background activity and a known class effect.

Every draw comes from a seeded generator, so reordering two draws changes the data.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from jeeg.data.electrodes import CHANNELS_2A, CHANNELS_EPOC
from jeeg.trials import Trials

CHANNELS_P300 = ("Fz", "Cz", "P3", "Pz", "P4", "PO7", "PO8", "Oz")

# For each class of motor imagery, the electrodes above the sources whose rhythms weaken.
SOURCES = {"feet": ("Cz",), "left_hand": ("C4",), "right_hand": ("C3",), "tongue": ("C5", "C6")}
MU = (8.0, 13.0)  # Hz
BETA = (18.0, 26.0)  # Hz
P300_SOURCE = "Pz"
P300_LATENCY = 0.35  # s

# Electrodes and sources lie on the grid of the 10-10 system, at (right, front) steps from Cz.
_GRID_ROWS = {"AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0, "CP": -1, "TP": -1}
_GRID_ROWS |= {"P": -2, "PO": -3, "O": -4}
_GRID_STEP = np.pi / 9  # radians
_SOURCE_RADIUS = 0.62  # the apparent radius of the cortex in a head without a skull (Ary et al., 1981)
_N_BACKGROUND_SOURCES = 40
_DIGIT_CLASSES = tuple(map(str, range(-1, 10)))  # MindBigData's codes: -1 is no digit


class Size(NamedTuple):
    """The value of `data.size`. `trials` is the number in each session."""

    subjects: int
    sessions: int
    trials: int


def _grid_position(electrode: str) -> tuple[float, float]:
    """Return (right, front) steps from Cz. Odd numbers are on the left."""
    row = electrode.rstrip("z0123456789")
    number = 0 if electrode.endswith("z") else int(electrode[len(row) :])
    steps_from_midline = (number + 1) // 2
    return -steps_from_midline if number % 2 else steps_from_midline, _GRID_ROWS[row]


def _grid_to_sphere(grid: np.ndarray) -> np.ndarray:
    """Map (point, 2) grid positions to (point, 3) positions on the unit sphere."""
    polar_angle = np.hypot(*grid.T)[:, None] * _GRID_STEP
    return np.hstack([grid * _GRID_STEP * np.sinc(polar_angle / np.pi), np.cos(polar_angle)])


def lead_field(electrodes: np.ndarray, dipoles: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the potentials of dipoles on the surface of a homogeneous unit sphere (Frank, 1952).

    Args:
        electrodes: (electrode, 3) positions on the sphere.
        dipoles: (dipole, 3) positions inside it.
        moments: (dipole, 3) dipole moments.

    Returns:
        (electrode, dipole) potentials.
    """
    surface = electrodes[:, None]
    offset = surface - dipoles
    distance = np.linalg.norm(offset, axis=-1, keepdims=True)
    boundary_term = (surface + offset / distance) / (distance + (surface * offset).sum(-1, keepdims=True))
    return ((2 * offset / distance**3 + boundary_term) * moments).sum(-1) / (4 * np.pi)


class _Head:
    """One subject in one session.

    `subject_rng` draws what a subject's sessions share, such as the sources. `session_rng` draws the shift of
    the cap and everything that varies between trials.
    """

    def __init__(self, paradigm: "Paradigm", seed: tuple[int, int, int]):
        self.subject_rng = np.random.default_rng(seed[:2])
        self.session_rng = np.random.default_rng(seed)
        self.times = np.arange(paradigm.n_samples, dtype=np.float32) / paradigm.sfreq
        self.freqs = fft.rfftfreq(paradigm.n_samples, 1 / paradigm.sfreq)
        cap_shift = self.session_rng.normal(0, 0.05, 2)
        grid = np.array([_grid_position(name) for name in paradigm.ch_names])
        self.electrodes = _grid_to_sphere(grid + cap_shift)

    def _lead_field(self, grid: np.ndarray, tilt: float) -> np.ndarray:
        radial = _grid_to_sphere(grid)
        moments = radial + self.subject_rng.normal(0, tilt, radial.shape)
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        return lead_field(self.electrodes, _SOURCE_RADIUS * radial, moments).astype(np.float32)

    def sources_below(self, *electrodes: str) -> np.ndarray:
        """Return the (channel, source) lead field of a near-radial dipole below each of these electrodes."""
        grid = np.array([_grid_position(name) for name in electrodes])
        displacement = self.subject_rng.normal(0, 0.15, (len(electrodes), 2))
        return self._lead_field(grid + displacement, tilt=0.12)

    def noise(self, spectrum: np.ndarray, *shape: int) -> np.ndarray:
        """Return (*shape, sample) Gaussian noise of unit variance with this amplitude spectrum."""
        white = self.session_rng.standard_normal((*shape, len(self.freqs), 2), np.float32).view(np.complex64)
        gain = spectrum * len(self.times) / (2 * np.linalg.norm(spectrum))
        return fft.irfft(white[..., 0] * gain.astype(np.float32), len(self.times))

    def rhythm(self, band: tuple[float, float], *shape: int) -> np.ndarray:
        """Return (*shape, sample) oscillations around the subject's peak frequency in the band."""
        width = band[1] - band[0]
        peak = np.mean(band) + self.subject_rng.uniform(-0.15, 0.15) * width
        return self.noise(np.exp(-0.5 * ((self.freqs - peak) / (0.3 * width)) ** 2), *shape)

    def background(self, n_trials: int) -> np.ndarray:
        """Return (trial, channel, sample) 1/f activity of the cortex and the sensors, and alpha, in µV."""
        field = self._lead_field(self.subject_rng.uniform(-4, 4, (_N_BACKGROUND_SOURCES, 2)), tilt=0.6)
        n_channels = len(field)
        covariance = 30.0 * field @ field.T + 2.0 * np.eye(n_channels)  # cortex + sensors
        pink_spectrum = (self.freqs > 0) / np.sqrt(np.maximum(self.freqs, 1.0))
        pink = self.noise(pink_spectrum, n_trials, n_channels)
        signals = np.linalg.cholesky(covariance).astype(np.float32) @ pink
        alpha = 4.0 * self.sources_below("O1", "O2") @ self.rhythm(MU, n_trials, 2)
        return signals + alpha

    def peak(self, latency: np.ndarray | float, width: float) -> np.ndarray:
        """Return a (trial, 1, sample) Gaussian peak of height 1 at each latency, in seconds."""
        return np.exp(-0.5 * ((self.times - np.reshape(latency, (-1, 1, 1))) / width) ** 2)


def _motor_imagery(head: _Head, y: np.ndarray) -> np.ndarray:
    """Mu and beta rhythms that desynchronise (ERD) at the sources of each trial's class."""
    all_sources = [source for sources in SOURCES.values() for source in sources]
    is_active = np.array([[source in sources for source in all_sources] for sources in SOURCES.values()])[y]
    n_trials, n_sources = is_active.shape
    field = head.sources_below(*all_sources)
    erd_depth = head.subject_rng.uniform(0.36, 0.48) * head.session_rng.uniform(0.5, 1.4, (n_trials, 1))
    erd_onset = head.session_rng.uniform(0.3, 0.8, (n_trials, 1, 1))
    erd_course = 0.5 + 0.5 * np.tanh((head.times - erd_onset) / 0.2)
    amplitude = head.session_rng.lognormal(0, 0.2, (n_trials, n_sources, 1))
    rhythms = 10.0 * head.rhythm(MU, n_trials, n_sources) + 6.0 * head.rhythm(BETA, n_trials, n_sources)
    activity = rhythms * amplitude * (1 - (erd_depth * is_active)[..., None] * erd_course)
    return field @ activity.astype(np.float32)


def _oddball(head: _Head, y: np.ndarray) -> np.ndarray:
    """A visual evoked potential in every trial, and a P300 in the targets (class 1)."""
    latency = P300_LATENCY + head.subject_rng.normal(0, 0.025) + head.session_rng.normal(0, 0.03, len(y))
    amplitude = head.subject_rng.uniform(4.0, 6.0) * head.session_rng.lognormal(0, 0.3, len(y)) * y
    visual = 3.0 * head.sources_below("Oz") * (head.peak(0.1, width=0.02) - head.peak(0.17, width=0.025))
    p300 = head.sources_below(P300_SOURCE) * amplitude[:, None, None] * head.peak(latency, width=0.06)
    return visual + p300


def _digits(head: _Head, y: np.ndarray) -> np.ndarray:
    """Strong alpha at rest (class 0), and a faint evoked response that is different for each digit."""
    field = head.sources_below("O1", "O2")
    alpha = head.rhythm(MU, len(y), 2) * np.where(y == 0, 7.0, 2.0)[:, None, None]
    amplitudes = head.subject_rng.normal(0, 2.5, (len(_DIGIT_CLASSES), 2, 1))
    amplitudes[0] = 0
    return field @ (alpha + amplitudes[y] * head.peak(0.15 + 0.03 * y, width=0.06))


class Paradigm(NamedTuple):
    """The recording setup of a simulated dataset.

    Attributes:
        class_cycle: Class indices in their proportions, which are repeated to fill a session.
        size: The default of `data.size`.
    """

    ch_names: tuple[str, ...]
    sfreq: float
    n_samples: int
    classes: tuple[str, ...]
    class_cycle: tuple[int, ...]
    size: Size


# Each name has a function from a head and (trial,) class indices to the (trial, channel, sample) activity of
# the task, and a setup. The place in this table is part of the seed, so add new entries at the end.
PARADIGMS = {
    "simulated": (
        _motor_imagery,
        Paradigm(
            CHANNELS_2A,
            sfreq=250,
            n_samples=1000,
            classes=tuple(SOURCES),
            class_cycle=(0, 1, 2, 3),
            size=Size(subjects=4, sessions=2, trials=96),
        ),
    ),
    "simulated:p300": (
        _oddball,
        Paradigm(
            CHANNELS_P300,
            sfreq=128,
            n_samples=128,
            classes=("NonTarget", "Target"),
            class_cycle=(1, 0, 0, 0, 0, 0),
            size=Size(subjects=5, sessions=2, trials=240),
        ),
    ),
    "simulated:mindbigdata": (
        _digits,
        Paradigm(
            CHANNELS_EPOC,
            sfreq=128,
            n_samples=256,
            classes=_DIGIT_CLASSES,
            class_cycle=tuple(range(len(_DIGIT_CLASSES))),
            size=Size(subjects=1, sessions=1, trials=1100),
        ),
    ),
}


def simulate(name: str = "simulated", size: tuple[int, int, int] | None = None) -> Trials:
    """Generate a simulated dataset, which is the same at every call.

    Args:
        name: A key of `PARADIGMS`.
        size: (subjects, sessions, trials in each session). By default, the paradigm's.

    Returns:
        Trials in µV, ordered by subject and then by session.
    """
    task_activity, paradigm = PARADIGMS[name]
    n_subjects, n_sessions, n_trials = size or paradigm.size
    trial_shape = (len(paradigm.ch_names), paradigm.n_samples)
    X = np.empty((n_subjects, n_sessions, n_trials, *trial_shape), np.float32)
    y = np.empty((n_subjects, n_sessions, n_trials), np.int32)
    for subject, session in np.ndindex(n_subjects, n_sessions):
        head = _Head(paradigm, seed=(list(PARADIGMS).index(name), subject, session + 1))
        y[subject, session] = head.session_rng.permutation(np.resize(paradigm.class_cycle, n_trials))
        X[subject, session] = head.background(n_trials) + task_activity(head, y[subject, session])
    subject_ids, session_ids, _ = np.indices(y.shape) + 1
    return Trials(
        X.reshape(-1, *trial_shape),
        y,
        paradigm.sfreq,
        classes=paradigm.classes,
        ch_names=paradigm.ch_names,
        subject=subject_ids,
        session=session_ids,
        name=name,
        simulated=True,
    )
