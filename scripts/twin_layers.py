"""PyTorch layers that several networks of twins.py share.

Signals are (trial, feature, time), and tokens are (trial, time, feature).
"""

import math

import torch
from torch import nn
from torch.nn import functional as F

# With dropout, PyTorch's attention on a CPU stores its weights. It is quicker when a chunk fits the cache.
MAX_ATTENTION_WEIGHTS = 2**22


class Apply(nn.Module):
    """A function as a layer."""

    def __init__(self, function):
        super().__init__()
        self.forward = function


class Sum(nn.ModuleList):
    """The sum of two branches of one input, as in a residual connection."""

    def __init__(self, *branches):
        super().__init__(branches)

    def forward(self, x):
        return self[0](x) + self[1](x)


def transpose():
    """Turn signals into tokens, or tokens into signals."""
    return Apply(lambda x: x.transpose(1, 2))


def conv_block(inputs, outputs, taps, activation=nn.ELU, padding="same", **options):
    conv = nn.Conv1d(inputs, outputs, taps, padding=padding, bias=False, **options)
    return nn.Sequential(conv, nn.BatchNorm1d(outputs), activation(inplace=True))


class Recurrent(nn.Module):
    """nn.RNN, nn.GRU or nn.LSTM on tokens. jeeg's cells have one bias, so the second is not trained."""

    def __init__(self, cell, inputs, width, layers=1, dropout=0.0):
        super().__init__()
        self.cells = getattr(nn, cell.upper())(inputs, width, layers, batch_first=True, dropout=dropout)
        for name, parameter in self.cells.named_parameters():
            parameter.requires_grad_(not name.startswith("bias_hh"))

    def forward(self, x):
        return self.cells(x)[0]


def first_token():
    return Apply(lambda x: x[:, 0])


def last_step():
    return Apply(lambda x: x[:, -1])


def patches(size):
    """Join every `size` consecutive tokens into one, and drop the remainder."""
    return Apply(lambda x: x[:, : x.shape[1] // size * size].reshape(len(x), x.shape[1] // size, -1))


class PositionEmbedding(nn.Module):
    """Add a learnt position embedding to tokens, after an optional class token is put in front."""

    def __init__(self, tokens, width, *, class_token=False):
        super().__init__()
        self.class_token = nn.Parameter(0.02 * torch.randn(1, 1, width)) if class_token else None
        n_positions = tokens + 1 if class_token else tokens
        self.positions = nn.Parameter(0.02 * torch.randn(n_positions, width))

    def forward(self, x):
        if self.class_token is not None:
            x = torch.cat([self.class_token.expand(len(x), -1, -1), x], 1)
        return x + self.positions


class TokenBatchNorm(nn.BatchNorm1d):
    """Batch norm of each feature, over trials and tokens."""

    def forward(self, x):
        return super().forward(x.flatten(0, 1)).view_as(x)


class Attention(nn.Module):
    """Multi-head self-attention, computed for a few trials at a time."""

    def __init__(self, width, heads, dropout):
        super().__init__()
        self.heads = heads
        self.dropout = dropout
        inner_width = heads * math.ceil(width / heads)
        self.project = nn.Linear(width, 3 * inner_width)
        self.out = nn.Linear(inner_width, width)

    def forward(self, x):
        projected = self.project(x).unflatten(2, (3, self.heads, -1))  # (trial, token, 3, head, feature)
        weights_per_trial = self.heads * x.shape[1] ** 2
        chunks = projected.split(max(1, MAX_ATTENTION_WEIGHTS // weights_per_trial))
        rate = self.dropout if self.training else 0.0
        outputs = []
        for chunk in chunks:
            query, key, value = chunk.permute(2, 0, 3, 1, 4)
            outputs.append(F.scaled_dot_product_attention(query, key, value, dropout_p=rate))
        y = outputs[0] if len(outputs) == 1 else torch.cat(outputs)
        return self.out(y.transpose(1, 2).flatten(2))


def encoder(width, hidden, fields, activation=nn.GELU, norm=nn.LayerNorm, norm_first=True):
    """Return `fields.layers` transformer blocks.

    nn.TransformerEncoderLayer trains with the same calls, but cannot use batch norm.
    """
    layers = []
    for _ in range(fields.layers):
        mlp = [nn.Linear(width, hidden), activation(), nn.Dropout(fields.dropout), nn.Linear(hidden, width)]
        attention = [Attention(width, fields.heads, fields.dropout)]
        for branch in (attention, mlp):
            if norm_first:
                layers.append(residual(norm(width), *branch, nn.Dropout(fields.dropout)))
            else:
                layers += [residual(*branch, nn.Dropout(fields.dropout)), norm(width)]
    return nn.Sequential(*layers)


def residual(*layers):
    return Sum(nn.Identity(), nn.Sequential(*layers))


def encoder_with_positions(tokens, width, fields):
    return nn.Sequential(PositionEmbedding(tokens, width), encoder(width, 4 * width, fields))


def filter_bank(channels, filters, features, taps, groups, activation=nn.Identity):
    """Temporal filters, batch norm, and grouped spatial filters, as EEGNet is usually written."""
    return nn.Sequential(
        Apply(lambda x: x[:, None]),
        nn.Conv2d(1, filters, (1, taps), padding=(0, taps // 2), bias=False),
        nn.BatchNorm2d(filters),
        activation(inplace=True),
        nn.Conv2d(filters, features, (channels, 1), groups=groups, bias=False),
        nn.Flatten(2),
        nn.BatchNorm1d(features),
        nn.ELU(inplace=True),
    )
