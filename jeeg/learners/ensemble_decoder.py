"""The decoder of several learners together, and the fitting of its members."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import softmax

from jeeg import files, schema
from jeeg.config import Config
from jeeg.data.dataset import Dataset, Preparation, Shape
from jeeg.data.preprocessing.scaling import Scaling
from jeeg.errors import JeegError, WorkdirError
from jeeg.learners import registry
from jeeg.learners.base import Context, Decoder, Start
from jeeg.learners.factory import make_learner, resolve
from jeeg.splits import Fold, Run
from jeeg.training.checkpoints import damaged
from jeeg.training.task import Progress

FORMAT_VERSION = 1
INDEX = "members.json"
EVERYONE = ""
_LEAST_PROBABILITY = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A learner that may become a member. With `each_subject`, every subject gets a fit of their own.

    For a network that fit starts from one of all subjects, and takes `train.subject_epochs`.
    """

    name: str
    config: Config
    each_subject: bool = False

    @property
    def is_seeded(self) -> bool:
        """Whether the seed changes its fit."""
        entry = registry.entry(self.config.model)
        return entry.kind != "pipeline" or "seed" in schema.fields_of(entry.factory)


def inside(outer: Config, member: Config, sfreq: float) -> Config:
    """Put a member on the data of `outer`, at `sfreq`. It may narrow the band or lower the rate."""
    own, shared = member.data, outer.data
    rate = own.resample if own.resample and own.resample < sfreq else shared.resample
    band = shared.band
    if own.band:
        low, high = own.band
        high = min(high, 0.45 * min(rate or sfreq, sfreq)) if high else 0.0
        if shared.band:
            low, high = max(low, shared.band[0]), min(filter(None, (high, shared.band[1])), default=0.0)
        band = (low, high)
    whiten = shared.whiten if own.whiten == "none" else own.whiten
    data = dataclasses.replace(shared, band=band, resample=rate, whiten=whiten, scale=own.scale, reject=None)
    return dataclasses.replace(member, data=data, split=outer.split, compute=outer.compute)


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A fitted candidate: one decoder for `EVERYONE`, or one for each subject."""

    candidate: Candidate
    shape: Shape
    decoders: Mapping[str, Decoder]

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        """A subject who has no decoder gets the mean of all."""
        owners, total = data.trials.subject[index], np.zeros((len(index), len(self.shape.classes)))
        strangers = ~np.isin(owners, list(self.decoders)) | (EVERYONE in self.decoders)
        for subject, decoder in self.decoders.items():
            if (own := strangers | (owners == subject)).any():
                total[own] += decoder.predict(data, index[own])
        if self.shape.has_target:
            return total / np.where(strangers, len(self.decoders), 1)[:, None]
        return total / total.sum(1, keepdims=True)


class Tried(NamedTuple):
    """A candidate on one run: its fit and its probabilities of the test trials, or why it failed."""

    part: Part | None
    probabilities: np.ndarray
    failure: str = ""


def fit_candidate(
    candidate: Candidate, data: Dataset, runs: Sequence[Run], progress: Progress | None = None
) -> list[Tried]:
    """Fit a candidate on each run. Runs that would give the same fit share one."""
    trials, learner = data.trials, make_learner(candidate.config)
    keys = [
        (run.seed, run.number)
        if candidate.is_seeded
        else (_pool(run.fold).tobytes(), run.fold.test.tobytes())
        for run in runs
    ]
    distinct = dict(zip(reversed(keys), reversed(runs), strict=True))
    jobs = {}
    for key, run in reversed(distinct.items()):
        parts = (run.fold.train, run.fold.valid, run.fold.test)
        if not candidate.each_subject:
            jobs[run] = key, EVERYONE
        for subject in np.unique(trials.subject[parts[0]]).tolist() if candidate.each_subject else ():
            own = Fold(subject, *(part[trials.subject[part] == subject] for part in parts))
            jobs[dataclasses.replace(run, fold=own)] = key, subject

    shape = Shape.of(data.prepared(learner.preparation))
    decoders: dict[Any, dict[str, Decoder]] = {key: {} for key in distinct}
    found = {key: np.zeros((len(run.fold.test), len(shape.classes))) for key, run in distinct.items()}
    failures, context = {}, Context(progress)
    if candidate.each_subject and learner.has_epochs:
        first = {run: key for key, run in distinct.items()}
        pooled = {
            first[fit.run]: fit
            for fit in learner.fit(data, list(first), Context(share_of(progress, 0, 0.8, "pooled")))
        }
        failures = {key: fit.outcome.failure for key, fit in pooled.items() if fit.decoder is None}
        starts = {job: Start(start, True) for job, (key, _) in jobs.items() if (start := pooled[key].decoder)}
        jobs, learner = {job: jobs[job] for job in starts}, make_learner(candidate.config.for_each_subject())
        context = Context(share_of(progress, 0.8, 1, "each subject"), starts=starts)
    for job, outcome, decoder in learner.fit(data, list(jobs), context) if jobs else ():
        key, subject = jobs[job]
        if decoder is None:
            failures[key] = outcome.failure
        else:
            decoders[key][subject] = decoder
            found[key][np.isin(distinct[key].fold.test, job.fold.test)] = outcome.probabilities[-1]
    return [
        Tried(None, found[key], failures[key])
        if key in failures
        else Tried(Part(candidate, shape, decoders[key]), found[key])
        for key in keys
    ]


def _pool(fold: Fold) -> np.ndarray:
    return np.union1d(fold.train, fold.valid)


def evidence(probabilities: np.ndarray) -> np.ndarray:
    """Return log probabilities about their mean. One sure mistake has a bounded say."""
    logs = np.log(np.maximum(probabilities, _LEAST_PROBABILITY))
    return logs - logs.mean(-1, keepdims=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Blend:
    """Weighted members.

    Attributes:
        rule: `mean` of the probabilities, or softmax(offset + the weighted `evidence`), which is a `product`;
            for a number, offset + the weighted `sum`.
        account: How the members were chosen, for the report.
    """

    scaling: Scaling
    parts: Sequence[Part]
    weights: Sequence[float]
    rule: Literal["mean", "product", "sum"] = "mean"
    offset: Sequence[float] = (0.0,)
    account: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def combine(self, probabilities: Sequence[np.ndarray]) -> np.ndarray:
        """Join each member's (trial, class) probabilities."""
        if self.rule == "mean":
            return np.average(probabilities, 0, self.weights)
        if self.rule == "sum":
            return np.tensordot(self.weights, probabilities, 1) + self.offset
        return softmax(np.tensordot(self.weights, evidence(np.array(probabilities)), 1) + self.offset, axis=1)

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        return self.combine([part.predict(data, index) for part in self.parts])

    def save(self, folder: Path) -> None:
        members = []
        for number, (part, weight) in enumerate(zip(self.parts, self.weights, strict=True)):
            fits = []
            for place, (subject, decoder) in enumerate(part.decoders.items()):
                decoder.save(folder / f"member-{number}-{place}")
                fits.append({"subject": subject, "scaling": np.array(decoder.scaling).tolist()})
            # Each member's whole config is kept, so that a later change of its recipe changes nothing here.
            about = {"name": part.candidate.name, "config": part.candidate.config.to_dict()}
            members.append(about | {"weight": float(weight), "shape": part.shape, "fits": fits})
        joined = {"rule": self.rule, "offset": list(self.offset), "account": self.account}
        files.write_json(folder / INDEX, {"format_version": FORMAT_VERSION, **joined, "members": members})

    @classmethod
    def load(cls, folder: Path, scaling: Scaling) -> "Blend":
        """Read what `save` wrote."""
        stored = read_index(folder)
        try:
            parts = [_load_part(folder, number, member) for number, member in enumerate(stored["members"])]
            weights = [float(member["weight"]) for member in stored["members"]]
            return cls(scaling, parts, weights, stored["rule"], stored["offset"], stored["account"])
        except JeegError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(folder / INDEX, repr(error)) from error


def read_index(folder: Path) -> dict[str, Any]:
    """Read the description of a stored blend, without its decoders."""
    try:
        stored = json.loads((folder / INDEX).read_bytes())
        too_new = stored["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(folder / INDEX, error) from error
    if too_new:
        raise WorkdirError(f"{folder / INDEX} was written by a newer jeeg. Upgrade to read it.")
    return dict(stored)


def _load_part(folder: Path, number: int, member: Mapping[str, Any]) -> Part:
    if (name := member["config"]["model"]["name"]) not in registry.names():
        raise WorkdirError(
            f"{folder} holds '{name}'. Register it first, or give its config file as --config."
        )
    config, (classes, ch_names, *numbers) = resolve(member["config"]), member["shape"]
    learner, shape = make_learner(config), Shape(tuple(classes), tuple(ch_names), *numbers)
    decoders = {
        fit["subject"]: learner.load(
            folder / f"member-{number}-{place}", shape, Scaling(*np.array(fit["scaling"], np.float32))
        )
        for place, fit in enumerate(member["fits"])
    }
    return Part(Candidate(member["name"], config, EVERYONE not in decoders), shape, decoders)


class BlendLearner:
    """What the learners whose decoder is a `Blend` have in common."""

    has_epochs = False

    def __init__(self, config: Config) -> None:
        self.config, self.preparation = config, Preparation.of(config.data)

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> Blend:
        return Blend.load(folder, scaling)


def share_of(progress: Progress | None, start: float, stop: float, name: str) -> Progress | None:
    """Let a piece of work report within its share of the whole."""
    if progress is None:
        return None
    return lambda done, text: progress(start + 0.999 * done * (stop - start), f"{name}: {text}")
