"""Find the trial, channel and sample axes of an array. If the file leaves that open, raise an error."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jeeg.data.recording import Reading
from jeeg.errors import DataError


class AxisOrder(NamedTuple):
    """The position of each axis in a file's array, as `np.transpose` takes them."""

    trial: int
    channel: int
    sample: int


_STANDARD_ORDER = AxisOrder(trial=0, channel=1, sample=2)


def trial_axes(
    shape: tuple[int, ...], labels: np.ndarray | None, ch_names: list[str], path: Path, reading: Reading
) -> AxisOrder:
    """Return the axes of a 3-D array, from `data.axes` and from the numbers of labels and channel names."""
    orders = [AxisOrder(*order) for order in itertools.permutations(range(3))]
    if labels is not None:
        orders = [order for order in orders if shape[order.trial] == len(labels)]
    if ch_names:
        orders = [order for order in orders if shape[order.channel] == len(ch_names)]
    known = f"{'no' if labels is None else len(labels)} labels and {len(ch_names) or 'no'} channel names"
    given = reading.settings.axes
    if given and set(given) == {"trial", "sample"} and shape[1] == 1 and _STANDARD_ORDER in orders:
        return _STANDARD_ORDER
    if given and len(given) == 3:
        given_order = AxisOrder(given.index("trial"), given.index("channel"), given.index("sample"))
        orders = [order for order in orders if order == given_order]
        known += f", and data.axes is {','.join(given)}"
    if not orders:
        raise DataError(
            f"The signals of {path.name} have the shape {shape}, which does not fit the axes trial, channel "
            f"and sample: there are {known}."
        )

    # NumPy files usually have the standard order, whereas MATLAB files have any.
    if path.suffix.lower() != ".mat" and _STANDARD_ORDER in orders:
        _, n_channels, n_samples = shape
        if ch_names or n_channels <= n_samples or n_channels == len(reading.purpose.model_channels):
            return _STANDARD_ORDER
    elif len(orders) > 1:
        orders = [order for order in orders if shape[order.channel] < shape[order.sample]]
    if len(orders) != 1:
        raise DataError(
            f"The signals of {path.name} have the shape {shape}, and with {known} the order of the axes is "
            "ambiguous. Set it, as in data.axes=sample,channel,trial."
        )
    [order] = orders
    if not given and order != _STANDARD_ORDER:
        names = ", ".join(AxisOrder._fields[order.index(axis)] for axis in range(3))
        reading.guess(
            "axes",
            f"The signals' axes were inferred as ({names}) from the number of labels. Override with "
            "data.axes.",
        )
    return order


def has_samples_first(
    shape: tuple[int, ...], labels: np.ndarray | None, ch_names: list[str], origin: str, reading: Reading
) -> bool:
    """Return whether a 2-D array is (sample, channel), and not (channel, sample)."""
    given = reading.settings.axes
    if given and set(given) == {"channel", "sample"}:
        return given[0] == "sample"
    if given and "channel" not in given:
        raise DataError(f"For one channel's trials in {origin}, set data.axes=trial,sample.")
    shorter, longer = sorted(shape)
    short_axis_is_trials = labels is not None and len(labels) == shorter and len(ch_names) != shorter
    if short_axis_is_trials and shorter < longer:
        raise DataError(
            f"The signals of {origin} have the shape {shape}, with {shorter} labels. Trials need the three "
            "axes (trial, channel, sample), or for one channel data.axes=trial,sample. A continuous signal "
            "needs a trigger value for each sample."
        )
    if len(ch_names) in shape:
        return shape[1] == len(ch_names)
    return shape[0] > shape[1]
