"""Measure what a network has learnt."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from flax.traverse_util import flatten_dict
from scipy import fft

from jeeg.data.dataset import Shape
from jeeg.errors import DataError
from jeeg.explain.explanation import Explanation, Saliency
from jeeg.explain.kernels import describe_kernels
from jeeg.explain.stem_signal import after_stem
from jeeg.learners.network import NetworkDecoder, compiled
from jeeg.ops.augment import downsample
from jeeg.training.flat_network import Network
from jeeg.trials import UNLABELLED, Trials

_BATCH = 16


def explain(decoder: NetworkDecoder, trials: Trials, seed: int, fold: str) -> Explanation:
    """Probe one run's decoder on prepared trials. One without a label counts as its predicted class."""
    network, shape, classes = decoder.network, decoder.shape, decoder.shape.classes
    if not len(trials):
        raise DataError("There are no trials to interpret the model on.")
    x = decoder.scaling.apply(np.asarray(trials.X))
    y, gradients, sown = _probe_all(network, decoder.variables, x, trials.y)
    kernels = patterns = output = None
    if "spatiotemporal_kernel" in sown:
        factor, weights = network.downsample, sown["spatiotemporal_kernel"].T
        seen = np.asarray(downsample(x, factor))  # type: ignore[arg-type]
        kernels = describe_kernels(weights, seen, y, decoder.scaling.gain, shape.sfreq / factor)
        output = after_stem(kernels, seen, y, len(classes), shape.sfreq / factor, shape.tmin)
    if "tokens" in sown:
        patterns = _pattern_shares(sown["tokens"], y, classes, network.module)
    saliency = _saliency(x, gradients, y, shape) if gradients.any() else None
    parts = kernels, saliency, sown.get("adjacency"), patterns, output
    return Explanation(classes, shape.ch_names, seed, fold, len(trials), *parts)


def _probe(network: Network, variables: Any, x: Any, y: Any) -> tuple[Any, Any, dict[str, Any]]:
    def forward(x: jax.Array) -> tuple[jax.Array, Any]:
        shortened = downsample(x, network.downsample)
        return network.module.apply(variables, shortened, train=False, mutable=["intermediates"])

    logits, backward, state = jax.vjp(forward, x, has_aux=True)
    y = jax.numpy.where(y == UNLABELLED, logits.argmax(1), y)
    (gradients,) = backward(jax.nn.one_hot(y, network.n_classes, dtype=logits.dtype) - 1 / network.n_classes)
    sown = flatten_dict(state.get("intermediates", {}))
    wanted = ("spatiotemporal_kernel", "adjacency", "tokens")
    return (
        y,
        gradients,
        {path[-1]: values[0] for path, values in reversed(sown.items()) if path[-1] in wanted},
    )


def _probe_all(
    network: Network, variables: Any, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    probe, count = compiled(_probe, network), len(x)
    batches = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
    labels, gradients, sown = zip(*(probe(variables, x[rows], y[rows]) for rows in batches), strict=True)
    found = {name: np.asarray(value) for name, value in sown[0].items()}
    if "tokens" in found:
        found["tokens"] = np.concatenate([each["tokens"] for each in sown])[:count]
    return np.concatenate(labels)[:count], np.concatenate(gradients)[:count], found


def _saliency(x: np.ndarray, gradients: np.ndarray, y: np.ndarray, shape: Shape) -> Saliency:
    samples = x.shape[2]

    def by_class(values: np.ndarray) -> np.ndarray:
        nothing = np.full(values.shape[1:], np.nan)
        return np.stack([values[y == k].mean(0) if k in y else nothing for k in range(len(shape.classes))])

    # Parseval's theorem: every frequency but zero and the highest stands for its negative too.
    copies = np.where(2 * np.arange(samples // 2 + 1) % samples == 0, 1, 2)
    spectral = by_class((fft.rfft(gradients).conj() * fft.rfft(x)).real) * copies / samples
    times = shape.tmin + np.arange(samples) / shape.sfreq
    return Saliency(times, by_class(gradients * x), fft.rfftfreq(samples, 1 / shape.sfreq), spectral)


def _pattern_shares(tokens: np.ndarray, y: np.ndarray, classes: tuple[str, ...], module: Any) -> pd.DataFrame:
    found, inverse = np.unique(tokens, return_inverse=True)
    inverse = inverse.reshape(len(tokens), -1)
    shares = {
        classes[k]: np.bincount(inverse[y == k].ravel(), minlength=len(found)) / inverse[y == k].size
        for k in np.unique(y)
    }
    return pd.DataFrame(shares, pd.Index([_spell(int(token), module) for token in found], name="pattern"))


def _spell(token: int, module: Any) -> str:
    """Write a rank pattern as its ranks, from 1 for the lowest, and an up-down pattern as U and D."""
    window = getattr(module, "window", getattr(module, "order", None))
    if window is None:
        return str(token)
    if getattr(module, "encoding", None) == "updown":
        return f"{token:0{window - 1}b}".translate(str.maketrans("01", "DU"))
    ranks = list(range(1, window + 1))
    places = (token // math.factorial(left - 1) % left for left in range(window, 0, -1))
    return "".join(str(ranks.pop(place)) for place in places)
