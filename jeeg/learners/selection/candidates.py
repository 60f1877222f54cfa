"""The learners that `auto` tries, sized in seconds and hertz from the shape of the data."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jeeg.config import Config, load_config
from jeeg.data.dataset import Shape
from jeeg.errors import JeegError
from jeeg.learners.blend import Candidate, inside
from jeeg.learners.factory import resolve

RHYTHMS, WAVEFORMS, LOCKED, FEATURES = "rhythms", "waveforms", "locked responses", "features"
_HIGHEST_RATE = 256.0
_MOST_FEATURE_VALUES = 2e8
_FEWEST_STEPS, _MOST_EPOCHS = 500, 150


class Effort(NamedTuple):
    """Counts of work.

    Attributes:
        folds: Inner folds, at most.
        most_trials: The race takes so many training trials at most. The winners are fitted on all.
        refits: How often a winning network is trained, from different weights.
        budget: For each costly learner, over all folds of a seed. A unit is about 3,000 multiplications.
    """

    level: int
    folds: int
    most_trials: int
    refits: int
    budget: float


EFFORTS = {
    "quick": Effort(0, 5, 3_000, 1, 1e7),
    "normal": Effort(1, 5, 10_000, 2, 1.2e8),
    "thorough": Effort(2, 8, 50_000, 4, 1.5e9),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Entrant(Candidate):
    """A `costly` entrant waits for the cheap ones that read the same `kinds` of signal."""

    kinds: tuple[str, ...] = ()
    costly: bool = False


class Load(NamedTuple):
    """The size of the job: a run's training `trials`, all trials, and how often each is fitted for a seed."""

    trials: int
    all_trials: int
    passes: float


class _Recipe(NamedTuple):
    """A changed config. `values` counts a trial's features, and `work` is that of one pass over it."""

    name: str
    config: str
    kinds: tuple[str, ...]
    changes: Mapping[str, Any] = {}
    level: int = 0
    values: float = 0
    work: float = 0


def roster(
    outer: Config, shape: Shape, load: Load, each_subject: bool
) -> tuple[list[Entrant], dict[str, str]]:
    """Return the entrants, cheap ones first, and why each of the others cannot take part."""
    effort, entrants, skipped = EFFORTS[outer.auto.effort], [], {}
    for recipe in (*_pipelines(shape), *_networks(shape)):
        if recipe.level > effort.level or (shape.has_target and recipe.config == "trca"):
            continue
        tuned = each_subject and "train.select" in recipe.changes
        try:
            config = inside(outer, _sized(recipe, load, effort, tuned), shape.sfreq)
        except JeegError as error:
            skipped[recipe.name] = str(error)
            continue
        name = recipe.name + ", tuned to each subject" * tuned
        entrants.append(Entrant(name, config, tuned, recipe.kinds, recipe.work > 0))
        if each_subject and not recipe.work:
            entrants.append(Entrant(f"{recipe.name}, each subject", config, True, recipe.kinds))
    return entrants, skipped


def _sized(recipe: _Recipe, load: Load, effort: Effort, tuned: bool) -> Config:
    """Give a network the epochs that the budget allows. Tuning to each subject adds half as many."""
    config = resolve(load_config(recipe.config, recipe.changes))
    data = dataclasses.replace(config.data, resample=config.data.resample or _HIGHEST_RATE)
    config, how = dataclasses.replace(config, data=data), config.train
    if recipe.values * load.all_trials > _MOST_FEATURE_VALUES:
        raise JeegError("Its features would take too much memory.")
    if "train.select" in recipe.changes:
        batch = 32 if load.trials < 1000 else 64
        wanted = min(max(how.epochs, math.ceil(_FEWEST_STEPS * batch / load.trials)), _MOST_EPOCHS)
        epochs = min(wanted, int(effort.budget / (recipe.work * load.trials * load.passes * (1 + tuned / 2))))
        if epochs >= min(wanted / 3, math.ceil(3 * _FEWEST_STEPS * batch / load.trials)):
            how = dataclasses.replace(
                how, epochs=epochs, batch_size=batch, subject_epochs=tuned * -(-epochs // 2)
            )
            return dataclasses.replace(config, train=how)
    elif recipe.work * load.all_trials <= effort.budget:
        return config
    raise JeegError("It needs more work than auto.effort allows.")


def _pipelines(shape: Shape) -> Iterator[_Recipe]:
    channels, seconds = len(shape.ch_names), shape.n_samples / shape.sfreq
    samples, square = seconds * min(shape.sfreq, _HIGHEST_RATE), channels**2
    yield _Recipe("waveform_lda", "waveform_lda", (WAVEFORMS,))
    yield _Recipe("waveform_lda, coarse", "waveform_lda", (WAVEFORMS,), {"model.blocks": 8})
    evoked = {"data.band": (0.5, 20.0), "data.resample": 64.0}
    yield _Recipe("waveform_lda, filtered", "waveform_lda", (WAVEFORMS,), evoked)
    whitened = evoked | {"data.whiten": "channels", "model.whitening": 0.75}
    yield _Recipe("waveform_lda, whitened", "waveform_lda", (WAVEFORMS,), whitened)
    yield _Recipe("xdawn_tangent", "xdawn_tangent", (WAVEFORMS,))
    yield _Recipe("trca", "trca", (LOCKED,), values=2 * channels * samples)
    for name, low, high in (("trca, shared filters", 3.0, 60.0), ("trca, slow", 1.0, 15.0)):
        shared = {"model.shared": True, "model.lows": (low,), "model.high": high}
        yield _Recipe(name, "trca", (LOCKED,), shared, values=2 * channels * samples)
    yield _Recipe("cca_spectrum", "cca_spectrum", (LOCKED,))
    yield _Recipe("tangent_lr", "tangent_lr", (RHYTHMS,), values=square)
    yield _Recipe("filter_bank_tangent", "filter_bank_tangent", (RHYTHMS,), values=11 * square)
    yield _Recipe("fbcsp", "fbcsp", (RHYTHMS,), values=11 * square)
    for width in (2, 1)[: 1 + (seconds >= 2 and channels <= 16)] if seconds >= 1 else ():
        edges = {"model.edges": tuple(range(6, 45, width)), "model.shrinkage": 0.4, "model.components": 8}
        yield _Recipe(
            f"filter_bank_tangent, {width} Hz",
            "filter_bank_tangent",
            (RHYTHMS,),
            edges,
            values=40 / width * square,
        )
    yield _Recipe("augmented_tangent", "augmented_tangent", (RHYTHMS,), values=8 * square)
    yield _Recipe("spectra_linear", "spectra_linear", (FEATURES, RHYTHMS), values=80 * channels)
    yield _Recipe(
        "spectra_forest", "spectra_forest", (FEATURES,), values=80 * channels, work=10 * channels**0.5
    )
    rocket = {"model.kernels": 2000, "data.whiten": "channels", "data.scale": "none"}
    yield _Recipe("rocket", "rocket", (FEATURES,), rocket, 1, 8000, samples * (2 + 0.5 * channels) + 2000)


def _networks(shape: Shape) -> Iterator[_Recipe]:
    channels, seconds = len(shape.ch_names), shape.n_samples / shape.sfreq
    training = {"train.select": "last", "train.learning_rate": 1e-2, "train.subject_learning_rate": 2e-3}

    def samples(span: float, rate: float) -> int:
        return max(1, round(span * min(rate, shape.sfreq)))

    # Power over half a second, or over a share of a trial that is very short or long.
    hop = samples(min(max(0.25, seconds / 16), seconds / 4), 80)
    sizes = {"model.taps": samples(min(0.26, seconds / 4), 80), "model.pool": (2 * hop, hop)}
    work = samples(seconds, 80) * (0.28 + 0.024 * channels)
    yield _Recipe("shallow", "motor_imagery", (RHYTHMS,), training | sizes, 1, work=work)

    for rate in (64.0, 128.0):
        first = samples(min(1 / 16 if rate == 64 else 1 / 32, seconds / 16), rate)
        second = max(1, min(samples(max(0.25, seconds / 16), rate), samples(seconds / 8, rate)) // first)
        sizes = {
            "model.taps": (samples(min(0.5, seconds / 2), rate), 16 if rate > 64 else 8),
            "model.pools": (first, second),
        }
        keys = {"data.resample": rate, "data.scale": "robust", "model.momentum": 0.1, "train.epochs": 60}
        # One of the two keeps slow shifts, and the other is safe from drifting electrodes.
        keys |= {"augment.segments": 4, "augment.shift": 0.02, "data.band": (1.0, 0.0) if rate > 64 else None}
        work = samples(seconds, rate) * (0.2 + 0.008 * channels)
        yield _Recipe(
            f"eegnet, {rate:g} Hz",
            "eegnet",
            (RHYTHMS, WAVEFORMS, FEATURES),
            training | sizes | keys,
            1,
            work=work,
        )

    pool = samples(max(1 / 16, seconds / 24), 64)
    sizes = {"model.taps": samples(min(0.14, seconds / 4), 64), "model.pool": (pool, pool)}
    work = 40 + samples(seconds, 64) * (0.2 + 0.01 * channels)
    yield _Recipe("conformer", "conformer_p300", (WAVEFORMS,), training | sizes, 1, work=work)

    work = samples(seconds, 100) * (2 + 0.15 * channels)
    yield _Recipe("fbcnet", "fbcnet", (RHYTHMS,), training | {"train.learning_rate": 3e-3}, 2, work=work)
    first = samples(min(1 / 32, seconds / 32), 128)
    sizes = {"model.taps": (samples(min(0.25, seconds / 4), 128), 16), "data.resample": 128.0}
    sizes["model.pools"] = (first, max(1, samples(seconds, 128) // first // 16))
    for name, cost in (("atcnet", 0.8), ("ctnet", 1.2)):
        work = samples(seconds, 128) * (cost + 0.02 * channels)
        keys = training | sizes | {"train.learning_rate": 3e-3, "train.epochs": 80}
        yield _Recipe(name, name, (RHYTHMS, WAVEFORMS), keys, 2, work=work)
