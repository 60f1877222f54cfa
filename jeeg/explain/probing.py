"""Run trials through a trained network, and collect its gradients and intermediate values."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import fft

from jeeg.data.dataset import Shape
from jeeg.errors import DataError
from jeeg.explain.explanation import Explanation, Saliency
from jeeg.explain.kernels import describe_kernels
from jeeg.explain.stem_signal import compute_stem_signal
from jeeg.learners.network import NetworkDecoder, compiled
from jeeg.ops.augment import downsample
from jeeg.training.flat_network import Network, logits_of
from jeeg.training.subjects import indices_into
from jeeg.trials import UNLABELLED, Trials

_BATCH_SIZE = 16
# What a model can expose for interpretation, with `self.sow("intermediates", name, value)`.
_INTERMEDIATES = ("spatiotemporal_kernel", "adjacency", "tokens")


def explain(decoder: NetworkDecoder, trials: Trials, seed: int, fold: str) -> Explanation:
    """Measure what a classification network has learnt.

    Args:
        decoder: The trained network of one run.
        trials: Preprocessed, unscaled trials. One without a label counts as its predicted class.
        seed: The run's seed, which is only recorded in the result.
        fold: The name of the run's fold, likewise.

    Returns:
        The saliency, and whichever of filters, graph and token patterns the model exposes.

    Raises:
        DataError: If there are no trials.
    """
    if len(trials) == 0:
        raise DataError("There are no trials to interpret the model on.")
    network = decoder.network
    shape = decoder.shape
    x = decoder.scaling.apply(np.asarray(trials.X))
    subject = indices_into(decoder.subjects, trials.subject)
    y, gradients, intermediates = _probe_in_batches(network, decoder.variables, x, trials.y, subject)

    kernels = stem_signal = None
    if "spatiotemporal_kernel" in intermediates:
        weights = intermediates["spatiotemporal_kernel"].T
        layer_input = np.asarray(downsample(x, network.downsample))  # type: ignore[arg-type]
        sfreq = shape.sfreq / network.downsample
        kernels = describe_kernels(weights, layer_input, y, decoder.scaling.gain, sfreq)
        stem_signal = compute_stem_signal(kernels, layer_input, y, len(shape.classes), sfreq, shape.tmin)
    patterns = None
    if "tokens" in intermediates:
        patterns = _pattern_frequencies(intermediates["tokens"], y, shape.classes, network.module)

    return Explanation(
        classes=shape.classes,
        ch_names=shape.ch_names,
        seed=seed,
        fold=fold,
        n_trials=len(trials),
        kernels=kernels,
        saliency=_saliency(x, gradients, y, shape) if gradients.any() else None,
        graph=intermediates.get("adjacency"),
        patterns=patterns,
        stem_signal=stem_signal,
    )


def _probe_batch(
    network: Network, variables: Any, x: jax.Array, y: jax.Array, subject: jax.Array
) -> tuple[jax.Array, jax.Array, dict[str, jax.Array]]:
    """Run a batch forwards and backwards.

    Returns:
        Each trial's class (its label, or else its prediction), the gradient of that class's logit minus the
        mean logit with respect to `x`, and the `_INTERMEDIATES` that the model has sown.
    """

    def forward(x: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        applied = network.apply(variables, downsample(x, network.downsample), subject)
        return logits_of(applied.outputs), applied.intermediates

    logits, backward, sown = jax.vjp(forward, x, has_aux=True)
    y = jnp.where(y == UNLABELLED, logits.argmax(axis=1), y)
    class_minus_mean = jax.nn.one_hot(y, network.n_classes, dtype=logits.dtype) - 1 / network.n_classes
    (gradients,) = backward(class_minus_mean)
    return y, gradients, {name: value for name, value in sown.items() if name in _INTERMEDIATES}


def _probe_in_batches(
    network: Network, variables: Any, x: np.ndarray, y: np.ndarray, subject: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return the results of `_probe_batch` for any number of trials."""
    probe = compiled(_probe_batch, network)
    n_trials = len(x)
    # The last batch is filled up with the first trials, so that one shape is compiled.
    batches = np.resize(np.arange(n_trials), (math.ceil(n_trials / _BATCH_SIZE), _BATCH_SIZE))
    results = [probe(variables, x[indices], y[indices], subject[indices]) for indices in batches]
    labels, gradients, batch_intermediates = zip(*results, strict=True)

    # Only the tokens are per trial. The others are taken from the first batch.
    intermediates = {name: np.asarray(value) for name, value in batch_intermediates[0].items()}
    if "tokens" in intermediates:
        tokens = np.concatenate([batch["tokens"] for batch in batch_intermediates])
        intermediates["tokens"] = tokens[:n_trials]
    return np.concatenate(labels)[:n_trials], np.concatenate(gradients)[:n_trials], intermediates


def _saliency(x: np.ndarray, gradients: np.ndarray, y: np.ndarray, shape: Shape) -> Saliency:
    n_samples = x.shape[2]

    def class_means(values: np.ndarray) -> np.ndarray:
        missing = np.full(values.shape[1:], np.nan)
        classes = range(len(shape.classes))
        return np.stack([values[y == k].mean(axis=0) if k in y else missing for k in classes])

    # By Parseval's theorem, the sum of gradient times input can be split over frequencies. In a real FFT,
    # each bin but 0 Hz and the Nyquist frequency also stands for its negative frequency.
    multiplicity = np.full(n_samples // 2 + 1, 2)
    multiplicity[0] = 1
    if n_samples % 2 == 0:
        multiplicity[-1] = 1
    cross_spectra = (fft.rfft(gradients).conj() * fft.rfft(x)).real
    return Saliency(
        times=shape.tmin + np.arange(n_samples) / shape.sfreq,
        by_time=class_means(gradients * x),
        frequencies=fft.rfftfreq(n_samples, 1 / shape.sfreq),
        by_frequency=class_means(cross_spectra) * multiplicity / n_samples,
    )


def _pattern_frequencies(
    tokens: np.ndarray, y: np.ndarray, classes: tuple[str, ...], module: Any
) -> pd.DataFrame:
    """Return the (pattern, class) table of relative frequencies, from (trial, ...) token ids."""
    unique_tokens, indices = np.unique(tokens, return_inverse=True)
    indices = indices.reshape(len(tokens), -1)
    frequencies = {}
    for k in np.unique(y):
        class_indices = indices[y == k].ravel()
        counts = np.bincount(class_indices, minlength=len(unique_tokens))
        frequencies[classes[k]] = counts / class_indices.size
    names = [_pattern_name(int(token), module) for token in unique_tokens]
    return pd.DataFrame(frequencies, index=pd.Index(names, name="pattern"))


def _pattern_name(token: int, module: Any) -> str:
    """Write a token as its ranks ("231") or its steps ("UD"), or as its id if the encoding is unknown."""
    # Any module may sow tokens, a user's too, so none of these fields has to exist.
    window = getattr(module, "window", getattr(module, "order", None))
    if window is None:
        return str(token)
    if getattr(module, "encoding", None) == "updown":
        bits = f"{token:0{window - 1}b}"
        return bits.replace("0", "D").replace("1", "U")

    # The token is the permutation's index in lexicographic order (its Lehmer code).
    unused_ranks = list(range(1, window + 1))
    name = ""
    while unused_ranks:
        n_unused = len(unused_ranks)
        index = token // math.factorial(n_unused - 1) % n_unused
        name += str(unused_ranks.pop(index))
    return name
