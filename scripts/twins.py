"""The networks that braindecode lacks, written again in PyTorch for the benchmark. Each is called a twin.

Each function in `TWINS` takes the fields of jeeg's model and the shape of a trial. It returns the layers that
come before the classifier, which `build` adds.
"""

import itertools
import math
from types import SimpleNamespace

import stock_twins
import torch
from torch import nn
from twin_layers import (
    Apply,
    PositionEmbedding,
    Recurrent,
    Sum,
    TokenBatchNorm,
    conv_block,
    encoder,
    encoder_with_positions,
    filter_bank,
    first_token,
    last_step,
    patches,
    transpose,
)


def collapsed_shallow(fields, channels, samples):
    return [
        nn.Conv1d(channels, fields.filters, fields.taps),
        nn.ELU(inplace=True),
        nn.BatchNorm1d(fields.filters),
        nn.AvgPool1d(*fields.pool),
        nn.Dropout(fields.dropout),
    ]


def collapsed_conformer(fields, channels, samples):
    layers = [
        nn.Conv1d(channels, fields.filters, fields.taps),
        nn.BatchNorm1d(fields.filters),
        nn.ELU(inplace=True),
        nn.AvgPool1d(*fields.pool),
        transpose(),
        nn.Dropout(fields.dropout),
        nn.Linear(fields.filters, fields.filters),
        encoder(fields.filters, 4 * fields.filters, fields),
        nn.Flatten(),
    ]
    for width, rate in zip(fields.head, fields.head_dropout, strict=True):
        layers += [nn.LazyLinear(width), nn.ELU(), nn.Dropout(rate)]
    return layers


def transformer_only(fields, channels, samples):
    return [transpose(), encoder_with_positions(samples, channels, fields)]


def tst(fields, channels, samples):
    return [
        transpose(),
        nn.Linear(channels, fields.width),
        PositionEmbedding(samples, fields.width),
        nn.Dropout(fields.dropout),
        encoder(fields.width, fields.hidden, fields, norm=TokenBatchNorm, norm_first=False),
        nn.GELU(),
        nn.Dropout(fields.dropout),
    ]


def patch_transformer(fields, channels, samples):
    return [
        transpose(),
        patches(fields.patch),
        nn.LazyLinear(fields.width),
        PositionEmbedding(samples // fields.patch, fields.width, class_token=True),
        encoder(fields.width, 4 * fields.width, fields),
        first_token(),
        nn.LayerNorm(fields.width),
    ]


def vit(fields, channels, samples):
    filtered_samples = samples + 1 if fields.taps % 2 == 0 else samples  # from the filter bank's padding
    n_tokens = filtered_samples // fields.pool // fields.patch
    return [
        filter_bank(channels, *fields.filters, fields.taps, fields.groups, nn.ELU),
        nn.AvgPool1d(fields.pool),
        nn.Dropout(fields.dropout),
        transpose(),
        patches(fields.patch),
        nn.LazyLinear(fields.width),
        PositionEmbedding(n_tokens, fields.width, class_token=True),
        encoder(fields.width, fields.hidden, fields, nn.ReLU, norm_first=False),
        first_token(),
    ]


def _window_values(x, window, stride=1, delay=1):
    """Return `window` tensors: the first value of every sliding window, the second value, and so on."""
    return x.unfold(-1, (window - 1) * delay + 1, stride)[..., ::delay].unbind(-1)


def _ordinal_tokens(values):
    """Number each window's ordinal pattern by comparisons, as jeeg does: sorting is far slower."""
    n_smaller = [sum(later < value for later in values[i + 1 :]) for i, value in enumerate(values[:-1])]
    return sum(math.factorial(len(n_smaller) - i) * count for i, count in enumerate(n_smaller))


def _updown_tokens(values):
    """Read each window's rises (1) and falls (0) as a binary number."""
    n_bits = len(values) - 1
    return sum((values[i + 1] > values[i]) * 2 ** (n_bits - 1 - i) for i in range(n_bits))


def token_transformer(fields, channels, samples):
    if fields.encoding == "ordinal":
        tokenise = _ordinal_tokens
        vocabulary_size = math.factorial(fields.window)
    else:
        tokenise = _updown_tokens
        vocabulary_size = 2 ** (fields.window - 1)
    tokens_per_channel = (samples // fields.pool - fields.window) // fields.stride + 1
    return [
        nn.MaxPool1d(fields.pool),
        Apply(lambda x: tokenise(_window_values(x, fields.window, fields.stride)).flatten(1)),
        nn.Embedding(vocabulary_size, fields.width),
        encoder_with_positions(channels * tokens_per_channel, fields.width, fields),
    ]


def ordinal_former(fields, channels, samples):
    delays = sorted({max(1, round(delay * fields.sfreq)) for delay in fields.delays})
    span = round(fields.span * fields.sfreq)
    n_spans = samples // span
    n_patterns = math.factorial(fields.order)

    def pattern_frequencies(x, delay):
        """Return (trial, channel, span, pattern) relative frequencies."""
        tokens = _ordinal_tokens(_window_values(x, fields.order, delay=delay))
        # The padding is an extra pattern, whose count is dropped.
        left = (samples - tokens.shape[2]) // 2
        right = n_spans * span - left - tokens.shape[2]
        tokens = nn.functional.pad(tokens, (left, right), value=n_patterns)
        tokens = tokens.unflatten(2, (n_spans, span))
        counts = torch.zeros(*tokens.shape[:3], n_patterns + 1)
        counts = counts.scatter_add_(3, tokens, torch.ones(()).expand(tokens.shape))[..., :-1]
        return counts / counts.sum(3, keepdim=True).clamp(min=1)

    def one_token_per_span(x):
        return torch.cat([pattern_frequencies(x, delay) for delay in delays], 3).transpose(1, 2).flatten(2)

    return [
        Apply(one_token_per_span),
        TokenBatchNorm(channels * len(delays) * n_patterns),
        nn.Dropout(fields.dropout),
        nn.LazyLinear(fields.width),
        PositionEmbedding(n_spans, fields.width),
        encoder(fields.width, 2 * fields.width, fields),
        nn.LayerNorm(fields.width),
        nn.Dropout(fields.dropout),
    ]


class _ChebyshevGraphConv(nn.Module):
    """Blocks of graph convolutions on a learnt, directed graph of the channels."""

    def __init__(self, fields, channels, samples, features=16, saturation=3.0):
        super().__init__()
        self.order = fields.order
        self.saturation = saturation
        self.node_embeddings = nn.Parameter(0.1 * torch.randn(2, channels, features))
        self.projections = nn.ModuleList(nn.Linear(features, features, bias=False) for _ in range(2))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(fields.order * samples, samples), nn.ReLU(), nn.Dropout(fields.dropout))
            for _ in range(fields.blocks)
        )

    def forward(self, x):
        targets = torch.tanh(self.saturation * self.projections[0](self.node_embeddings[0]))
        sources = torch.tanh(self.saturation * self.projections[1](self.node_embeddings[1]))
        scores = self.saturation * targets @ sources.T
        edges = torch.tanh(scores - scores.T).relu()
        laplacian = -edges / (1 + edges.sum(1, keepdim=True))
        for block in self.blocks:
            terms = [x]
            for k in range(1, self.order):
                if k == 1:
                    terms.append(laplacian @ x)
                else:
                    terms.append(2 * laplacian @ terms[-1] - terms[-2])
            x = block(torch.cat(terms, 2))
        return x


def graphformer(fields, channels, samples):
    pool_size, pool_stride = fields.pool
    n_tokens = (samples - pool_size) // pool_stride + 1
    return [
        _ChebyshevGraphConv(fields, channels, samples),
        nn.AvgPool1d(*fields.pool),
        transpose(),
        encoder_with_positions(n_tokens, channels, fields),
    ]


def recurrent(fields, channels, samples):
    return [
        transpose(),
        Recurrent(fields.cell, channels, fields.width, fields.layers, fields.dropout),
        last_step(),
        nn.Dropout(fields.dropout),
    ]


def _layer_widths(channels, filters):
    """Return (inputs, outputs) for each layer of a stack of convolutions."""
    return itertools.pairwise([channels, *filters])


def collapsed_deep4(fields, channels, samples):
    """A twin is needed, as braindecode 1.8's Deep4Net cannot be built with `split_first_layer=False`."""
    layers = []
    for level, (inputs, outputs) in enumerate(_layer_widths(channels, fields.filters)):
        is_first = level == 0
        layers += [
            nn.Dropout(0 if is_first else fields.dropout),
            nn.Conv1d(inputs, outputs, fields.taps, bias=is_first),
            nn.BatchNorm1d(outputs),
            nn.MaxPool1d(fields.pool),
            nn.ELU(),
        ]
    return layers


def fcn(fields, channels, samples):
    layers = []
    for (inputs, outputs), taps in zip(_layer_widths(channels, fields.filters), fields.taps, strict=True):
        layers.append(conv_block(inputs, outputs, taps, nn.ReLU))
    return [*layers, Apply(lambda x: x.mean(2))]


def vanilla_cnn(fields, channels, samples):
    temporal, spatial, outputs = fields.filters
    return [
        filter_bank(channels, temporal, spatial, fields.taps[0], fields.groups),
        nn.AvgPool1d(fields.pools[0]),
        nn.Dropout(fields.dropout),
        conv_block(spatial, outputs, fields.taps[1], padding=fields.taps[1] // 2, groups=fields.groups),
        nn.AvgPool1d(fields.pools[1]),
        nn.Dropout(fields.dropout),
    ]


def resnet(fields, channels, samples):
    layers = [
        conv_block(channels, fields.filters, fields.taps, padding=fields.taps // 2),
        nn.MaxPool1d(3, 2, 1),
        nn.Dropout(fields.dropout),
    ]
    for inputs, outputs in _layer_widths(fields.filters, fields.blocks):
        branch = nn.Sequential(
            conv_block(inputs, outputs, 3, nn.Identity, padding=1, stride=2),
            conv_block(outputs, outputs, 3, nn.Identity),
        )
        shortcut = conv_block(inputs, outputs, 1, nn.Identity, padding=0, stride=2)
        layers += [Sum(branch, shortcut), nn.ELU(inplace=True), nn.Dropout(fields.dropout)]
    return [*layers, nn.AvgPool1d(fields.pool), nn.Dropout(fields.dropout)]


def cnn_lstm(fields, channels, samples):
    layers = []
    for inputs, outputs in _layer_widths(channels, fields.filters):
        layers += [
            conv_block(inputs, outputs, fields.taps),
            nn.MaxPool1d(fields.pool),
            nn.Dropout(fields.dropout),
        ]
        samples //= fields.pool
    # Not transposed: the LSTM steps through the feature maps, and reads each one's samples as its input.
    return [
        *layers,
        Recurrent("lstm", samples, fields.width, fields.layers, fields.dropout),
        nn.Dropout(fields.dropout),
    ]


def conv_stack(fields, channels, samples):
    layers = []
    for (inputs, outputs), taps in zip(_layer_widths(channels, fields.filters), fields.taps, strict=True):
        layers += [
            nn.Conv1d(inputs, outputs, taps, padding="same"),
            nn.MaxPool1d(fields.pool, ceil_mode=fields.pool_padding == "same"),
            nn.ELU(),
            nn.BatchNorm1d(outputs),
            nn.Dropout(fields.dropout),
        ]
    if fields.lstm_layers:
        layers += [
            nn.Flatten(),
            nn.LazyLinear(fields.steps),
            Apply(lambda x: x[..., None]),
            Recurrent("lstm", 1, fields.width, fields.lstm_layers),
            last_step(),
        ]
    return layers


def wavenet_gru(fields, channels, samples):
    layers = []
    for level in range(fields.blocks):
        inputs = channels if level == 0 else fields.filters
        dilation = 2**level
        block = nn.Sequential(
            nn.ZeroPad1d(((fields.taps - 1) * dilation, 0)),  # causal
            conv_block(inputs, fields.filters, fields.taps, nn.ReLU, padding=0, dilation=dilation),
            nn.Dropout(fields.dropout),
        )
        layers.append(block if level == 0 else Sum(nn.Identity(), block))
    return [
        *layers,
        nn.AvgPool1d(fields.pool),
        transpose(),
        Recurrent("gru", fields.filters, fields.width),
        last_step(),
    ]


def conv3d_gru(fields, channels, samples):
    cells = torch.eye(channels, fields.grid**2)  # which cell an electrode gets does not change the time

    def onto_grid(x):
        """Return (trial, 1, time, row, column)."""
        return (x.transpose(1, 2) @ cells).unflatten(2, (fields.grid, fields.grid))[:, None]

    layers = [Apply(onto_grid)]
    for inputs, outputs in _layer_widths(1, fields.filters):
        layers += [
            nn.Conv3d(inputs, outputs, (fields.taps, 3, 3), padding=(fields.taps // 2, 0, 0), bias=False),
            nn.MaxPool3d((fields.pool, 1, 1)),
            nn.ELU(),
            nn.BatchNorm3d(outputs),
            nn.Dropout(fields.dropout),
        ]
    remaining_grid = fields.grid - 2 * len(fields.filters)
    features = fields.filters[-1] * remaining_grid**2
    return [*layers, transpose(), nn.Flatten(2), Recurrent("gru", features, fields.width), last_step()]


TWINS = {
    "collapsed_shallow": collapsed_shallow,
    "collapsed_conformer": collapsed_conformer,
    "collapsed_deep4": collapsed_deep4,
    "transformer_only": transformer_only,
    "permutation_transformer": token_transformer,
    "updown_transformer": token_transformer,
    "graphformer": graphformer,
    "ordinal_former": ordinal_former,
    "tst": tst,
    "lstm": recurrent,
    "fcn": fcn,
    "vanilla_cnn": vanilla_cnn,
    "resnet": resnet,
    "cnn_lstm": cnn_lstm,
    "vit": vit,
    "vanilla_rnn": recurrent,
    "patch_transformer": patch_transformer,
    "conv4": conv_stack,
    "conv3_lstm": conv_stack,
    "conv4_lstm2": conv_stack,
    "wavenet_gru": wavenet_gru,
    "conv3d_gru": conv3d_gru,
    "rnn4": recurrent,
    **stock_twins.TWINS,
}


def build(name, fields, channels, samples, classes):
    """Return a twin as a module from (trial, channel, sample) signals to (trial, class) logits."""
    layers = TWINS[name](SimpleNamespace(sfreq=250, **fields), channels, samples)
    model = nn.Sequential(*layers, nn.Flatten(), nn.LazyLinear(classes))
    with torch.no_grad():
        model(torch.randn(2, channels, samples))  # gives the lazy layers their sizes
    return model
