"""Activation patterns (Haufe et al., 2014) of CSP, xDAWN and linear pipelines.

A filter's weights also cancel noise, so they do not show where its signal comes from. Its pattern does: the
covariance of the signal x with the filter's output s, here cov(x, s) / std(s).
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import mne.decoding
import numpy as np
import pandas as pd
from pyriemann import estimation, spatialfilters
from sklearn.pipeline import Pipeline

from jeeg.baselines.bandpower import FilterBankCSP, bands_between
from jeeg.baselines.erp import SharedXdawnCovariances
from jeeg.baselines.regressors import MedianSplitTransformer
from jeeg.baselines.steps import ShrunkCovariances
from jeeg.data.dataset import Dataset
from jeeg.data.new_data import conform
from jeeg.learners.ensemble_decoder import EnsembleDecoder
from jeeg.learners.members import ALL_SUBJECTS
from jeeg.learners.pipeline import PipelineDecoder

COLUMNS = ["model", "method", "name", "channel", "time", "value"]

_LINEARITY_TOLERANCE = 1e-3
# Of the pairs of trials. It is below 1 because `waveform_lda` scales unusually large trials down.
_MIN_LINEAR_SHARE = 1 / 3
_TINY = 1e-300


def find_patterns(decoder: Any, name: str, data: Dataset, index: np.ndarray) -> pd.DataFrame:
    """Return the patterns of every pipeline in a decoder on the trials in `index`, with `COLUMNS`."""
    tables = list(_tables(decoder, name, data, index))
    return pd.concat(tables, ignore_index=True)[COLUMNS] if tables else pd.DataFrame(columns=COLUMNS)


def _tables(decoder: Any, name: str, data: Dataset, index: np.ndarray) -> Iterator[pd.DataFrame]:
    if isinstance(decoder, PipelineDecoder):
        for table in _pipeline_tables(decoder, data, index):
            yield table.assign(model=name)
    elif isinstance(decoder, EnsembleDecoder):
        subjects = data.trials.subject[index]
        for number in np.argsort(-np.array(decoder.weights), kind="stable"):
            member = decoder.members[number]
            member_name = member.candidate.name
            if ALL_SUBJECTS in member.decoders:
                yield from _tables(member.decoders[ALL_SUBJECTS], member_name, data, index)
            elif (first := str(subjects[0])) in member.decoders:
                own = index[subjects == first]
                yield from _tables(member.decoders[first], f"{member_name}, subject {first}", data, own)
    elif hasattr(decoder, "decoder"):  # a wrapper, which may hand other signals to the decoder inside it
        recorder = _InputRecorder(decoder.decoder)
        dataclasses.replace(decoder, decoder=recorder).predict(data, index)
        yield from _tables(decoder.decoder, name, *recorder.inputs)


class _InputRecorder:
    """Stands in for a decoder, and keeps what it was asked to predict."""

    def __init__(self, decoder: Any) -> None:
        self._decoder = decoder
        self.scaling = decoder.scaling

    def predict(self, data: Dataset, index: np.ndarray) -> np.ndarray:
        self.inputs = data, index
        return self._decoder.predict(data, index)


def _pipeline_tables(decoder: PipelineDecoder, data: Dataset, index: np.ndarray) -> Iterator[pd.DataFrame]:
    shape = decoder.shape
    x = np.asarray(conform(data.prepared(decoder.preparation, shape), shape).X[index], float)
    scaled = decoder.scaling.apply(x)
    steps = _flat_steps(decoder.classifier)

    for method, name, pattern in _spatial_patterns(steps, scaled):
        values = pattern / decoder.scaling.gain[:, 0]
        values *= np.sign(values[abs(values).argmax()])  # a spatial filter's sign is arbitrary
        yield pd.DataFrame({"channel": shape.ch_names, "value": values}).assign(
            method=method, name=name, time=np.nan
        )

    outputs = _outputs(decoder.classifier, scaled)
    if not _is_linear(decoder.classifier, scaled, outputs):
        return
    names = [shape.classes[k] for k in getattr(steps[-1], "classes_", range(len(shape.classes)))]
    if len(names) == 2:  # the first class has the opposite pattern
        names, outputs = names[1:], outputs[:, -1:]
    times = np.round(shape.tmin + np.arange(shape.n_samples) / shape.sfreq, 6)
    grid = pd.MultiIndex.from_product([shape.ch_names, times], names=["channel", "time"]).to_frame(False)
    for name, output in zip(names, outputs.T, strict=False):
        pattern = np.tensordot(output - output.mean(), x, 1) / len(x) / max(output.std(), _TINY)
        yield grid.assign(method="linear", name=name, value=pattern.ravel())


def _flat_steps(model: Any) -> list[Any]:
    """List the fitted steps of a model, without the pipelines, searches and wrappers around them."""
    if isinstance(model, Pipeline):
        steps = [step for _, step in model.steps if step not in (None, "passthrough")]
        return [inner for step in steps for inner in _flat_steps(step)]
    if isinstance(model, MedianSplitTransformer):
        return _flat_steps(model.step_)
    return _flat_steps(model.best_estimator_) if hasattr(model, "best_estimator_") else [model]


def _spatial_patterns(steps: list[Any], x: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield the method, the name and the (channel,) pattern of each spatial filter in a pipeline."""
    for position, step in enumerate(steps):
        if isinstance(step, FilterBankCSP) and position == 1:
            yield from _filter_bank_patterns(steps[0], step, x)
            return
        method, filters = _spatial_filters(step)
        if filters is None:
            continue
        signals = x
        for earlier in steps[:position]:
            # pyRiemann's CSP filters the signals from which its covariances were made.
            if not isinstance(_without_shrinkage(earlier), estimation.Covariances | estimation.Shrinkage):
                signals = earlier.transform(signals)
        if signals.shape[1:] == (filters.shape[1], x.shape[2]):
            for number, source in enumerate((filters @ signals).swapaxes(0, 1), 1):
                source = source - source.mean(axis=1, keepdims=True)
                covariance = np.einsum("bct,bt->c", x, source) / source.size
                yield method, f"filter {number}", covariance / max(source.std(), _TINY)
        return


def _without_shrinkage(step: Any) -> Any:
    return step.covariances_ if isinstance(step, ShrunkCovariances) else step


def _spatial_filters(step: Any) -> tuple[str, np.ndarray | None]:
    """Return a step's method and its (filter, channel) spatial filters, or None if it has none."""
    step = _without_shrinkage(step)
    if isinstance(step, estimation.XdawnCovariances):
        step = step.Xd_
    method = "SPoC" if isinstance(step, spatialfilters.SPoC | mne.decoding.SPoC) else "CSP"
    if isinstance(step, spatialfilters.CSP):
        return method, step.filters_
    if isinstance(step, mne.decoding.CSP):
        return method, step.filters_[: step.n_components]
    if isinstance(step, spatialfilters.Xdawn | SharedXdawnCovariances):
        return "xDAWN", step.filters_
    if isinstance(step, mne.decoding.XdawnTransformer):  # its `filters_` include those that it does not use
        return "xDAWN", step.transform(np.eye(step.filters_.shape[-1])[None])[0]
    return "", None


def _filter_bank_patterns(
    bank: Any, csp: FilterBankCSP, x: np.ndarray
) -> Iterator[tuple[str, str, np.ndarray]]:
    covariances = bank.transform(x).mean(axis=0)
    bands = bands_between(bank.edges, bank.sfreq, x.shape[2])
    for band, number in zip(*np.unravel_index(csp.kept_, csp.filters_.shape[:2]), strict=True):
        weights = csp.filters_[band, number]
        covariance = covariances[band] @ weights
        name = "{:g} to {:g} Hz, filter {}".format(*bands[band], number + 1)
        yield "CSP", name, covariance / np.sqrt(max(weights @ covariance, _TINY))


def _outputs(model: Any, x: np.ndarray) -> np.ndarray:
    """Return a model's (trial, output) values before any softmax."""
    if hasattr(model, "decision_function"):
        outputs = model.decision_function(x)
    elif hasattr(model, "predict_proba"):
        logs = np.log(np.maximum(np.asarray(model.predict_proba(x), float), _TINY))
        outputs = logs - logs.mean(axis=1, keepdims=True)
    else:
        outputs = model.predict(x)
    return np.asarray(outputs, float).reshape(len(x), -1)


def _is_linear(model: Any, x: np.ndarray, outputs: np.ndarray) -> bool:
    """Tell whether a mix of two trials gets the same mix of their outputs, whatever the model's steps are."""
    if len(x) < 2:
        return False

    def mix(values: np.ndarray) -> np.ndarray:
        return 0.37 * values[1:] + 0.63 * values[:-1]  # not half and half, which a tied vote gives too

    errors = np.linalg.norm(_outputs(model, mix(x)) - mix(outputs), axis=1)
    distances = np.linalg.norm(outputs[1:] - outputs[:-1], axis=1)
    return bool(np.mean(errors < _LINEARITY_TOLERANCE * distances) > _MIN_LINEAR_SHARE)
