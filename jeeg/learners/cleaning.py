"""`data.interpolate_bads` and `data.eog_regression`, as a learner that wraps any other."""

import dataclasses
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from jeeg import files
from jeeg.config import Config
from jeeg.data.cleaning import CleanedData, Cleaning
from jeeg.data.dataset import Dataset, Shape
from jeeg.data.preprocessing.scaling import Scaler, Scaling
from jeeg.errors import ConfigError, DataError
from jeeg.learners.base import Context, Decoder, EmbeddingDecoder, Fit, Learner, WarmStart, sub_progress
from jeeg.learners.configs import pretrained_configs
from jeeg.learners.fitted_run import trial_hashes
from jeeg.splits import Run
from jeeg.training.checkpoints import damaged_file_error

log = logging.getLogger("jeeg")

_CLEANING_FILE = "cleaning.json"


@dataclasses.dataclass(frozen=True, eq=False)
class CleaningDecoder:
    """Cleans trials, and passes them to `decoder`.

    Attributes:
        scaling: That of the trials before cleaning, against which new data are checked.
        summary: What `describe` returns.
    """

    decoder: Decoder
    cleaning: Cleaning
    scaling: Scaling
    summary: str

    def describe(self) -> str:
        """Say which channels were regressed out, and which were interpolated in the training trials."""
        return self.summary

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        return self.decoder.predict(CleanedData(data, self.cleaning, index), np.arange(len(index)))

    def embed(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        cleaned = CleanedData(data, self.cleaning, index)
        return cast(EmbeddingDecoder, self.decoder).embed(cleaned, np.arange(len(index)))

    def save(self, folder: Path) -> None:
        self.decoder.save(folder)
        extras = {"summary": self.summary, "scaling": np.array(self.decoder.scaling).tolist()}
        files.write_json(folder / _CLEANING_FILE, dataclasses.asdict(self.cleaning) | extras)


class CleaningLearner(Learner):
    """Fits each run's `Cleaning` on its training and validation trials, and `learner` on the cleaned data.

    Runs with the same cleaning, such as the seeds of one fold, go to `learner` together.
    """

    def __init__(self, config: Config, learner: Learner) -> None:
        self.preparation = learner.preparation
        self.capabilities = dataclasses.replace(learner.capabilities, export=False, interpretation=False)
        self._settings = config.data
        self._learner = learner
        if any(config.data.unlabelled or each.data.unlabelled for each in pretrained_configs(config)):
            raise ConfigError(
                "data.unlabelled would not be cleaned as data.eog_regression and data.interpolate_bads ask. "
                "Leave it out, or clean both sources in MNE."
            )

    def fit(self, data: Dataset, runs: Sequence[Run], context: Context) -> Iterator[Fit]:
        if not runs:
            return
        scaler = Scaler(data.trials.X, self.preparation.scale)
        starts = {run: _unwrapped(start) for run, start in context.starts.items()}
        done = 0
        for cleaning, group in self._group_by_cleaning(data, runs, context).items():
            cleaned = CleanedData(data, cleaning)
            summaries = _summarise_and_log(cleaning, cleaned.bads, group)
            progress = sub_progress(context.progress, done / len(runs), (done + len(group)) / len(runs))
            done += len(group)
            group_context = dataclasses.replace(context, progress=progress, starts=starts)
            for fit in self._learner.fit(cleaned, group, group_context):
                decoder = None
                if fit.decoder is not None:
                    scaling = scaler.fit(fit.run.fold.train_and_valid)
                    decoder = CleaningDecoder(fit.decoder, cleaning, scaling, summaries[fit.run])
                seen = _with_original_hashes(fit.seen_in_pretraining, data, cleaned)
                yield dataclasses.replace(fit, decoder=decoder, seen_in_pretraining=seen)

    def load(self, folder: Path, shape: Shape, scaling: Scaling) -> CleaningDecoder:
        path = folder / _CLEANING_FILE
        try:
            stored = json.loads(path.read_bytes())
            cleaning, summary = Cleaning.from_dict(stored), str(stored["summary"])
            inner_scaling = Scaling(*np.array(stored["scaling"], np.float32))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise damaged_file_error(path, error) from error
        decoder = self._learner.load(folder, shape._replace(ch_names=cleaning.kept), inner_scaling)
        return CleaningDecoder(decoder, cleaning, scaling, summary)

    def estimate(self, data: Dataset, runs: Sequence[Run]) -> float:
        cleaning = Cleaning.fit(data.trials.take(runs[0].fold.train_and_valid), self._settings)
        return self._learner.estimate(CleanedData(data, cleaning), runs)

    def describe(self) -> str:
        settings = self._settings
        sentences = [self._learner.describe()]
        if settings.interpolate_bads:
            bads = [*settings.named_bads, "the channels that a file marks as bad"]
            if settings.finds_bads:
                bads.append("those that are flat, noisy or uncorrelated in a trial, by learnt thresholds")
            sentences.append(f"Interpolated with spherical splines: {', '.join(bads)}.")
        if settings.eog_regression:
            eyes = ", ".join(settings.named_eog) or "the eye channels"
            sentences.append(f"Regressed out, and hidden from the model: {eyes}.")
        return " ".join([*sentences, "No test trial is used to fit this cleaning."])

    def _group_by_cleaning(
        self, data: Dataset, runs: Sequence[Run], context: Context
    ) -> dict[Cleaning, list[Run]]:
        if data.trials.aligned:
            raise DataError(
                "Aligned trials cannot be cleaned, as their channels are mixed. Load them unaligned."
            )
        by_trials: dict[bytes, Cleaning] = {}
        groups: dict[Cleaning, list[Run]] = {}
        for run in runs:
            start = context.starts.get(run)
            if start and start.keep_scaling and isinstance(start.decoder, CleaningDecoder):
                cleaning = start.decoder.cleaning  # fine-tuning keeps the input that the weights know
            else:
                training = run.fold.train_and_valid
                if training.tobytes() not in by_trials:
                    by_trials[training.tobytes()] = Cleaning.fit(data.trials.take(training), self._settings)
                cleaning = by_trials[training.tobytes()]
            groups.setdefault(cleaning, []).append(run)
        return groups


def with_cleaning(config: Config, make_learner: Callable[[Config], Learner]) -> Learner:
    """Return the learner that `make_learner` makes, wrapped if the config asks for cleaning."""
    learner = make_learner(config)
    return CleaningLearner(config, learner) if config.data.cleans else learner


def _unwrapped(start: WarmStart) -> WarmStart:
    if isinstance(start.decoder, CleaningDecoder):
        return start._replace(decoder=start.decoder.decoder)
    return start._replace(keep_scaling=False)  # its scaling is that of signals that were not cleaned


def _summarise_and_log(cleaning: Cleaning, bads: np.ndarray, runs: Sequence[Run]) -> dict[Run, str]:
    """Return what is done to each run's training trials. Log it for each fold, with its test trials."""
    summaries: dict[Run, str] = {}
    lines: dict[str, str] = {}
    for run in runs:
        sentences = []
        if cleaning.eog:
            sentences.append(f"Regressed out: {', '.join(cleaning.eog)}.")
        in_test = ""
        if cleaning.bads or cleaning.thresholds:
            in_training = cleaning.describe_bads(bads[run.fold.train_and_valid])
            sentences.append(f"Interpolated: {in_training} training trials.")
            if cleaning.thresholds and len(run.fold.test):
                in_test = f" Also {cleaning.describe_bads(bads[run.fold.test])} test trials."
        summaries[run] = " ".join(sentences)
        lines.setdefault(run.fold.name, summaries[run] + in_test)
    for name, line in lines.items():
        log.info(f"Cleaning, fold {name}. {line}")
    return summaries


def _with_original_hashes(seen: np.ndarray | None, data: Dataset, cleaned: Dataset) -> np.ndarray | None:
    """Pre-training records the hashes of cleaned trials, and trials are recognised before cleaning."""
    if seen is None:
        return None
    return np.union1d(seen, trial_hashes(data.trials)[np.isin(trial_hashes(cleaned.trials), seen)])
