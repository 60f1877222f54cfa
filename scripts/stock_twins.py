"""The networks of stock_networks.py in PyTorch, layer for layer.

Each function returns the layers that come before the classifier, as those of twins.py do.
"""

import torch
from torch import nn
from twin_layers import Apply, Recurrent, Sum, last_step, transpose


def eegnet(fields, channels, samples):
    return [
        Apply(lambda x: x[:, None]),
        nn.Conv2d(1, 8, (1, 33), padding=(0, 16), bias=False),
        nn.BatchNorm2d(8),
        nn.Conv2d(8, 16, (channels, 1), groups=8, bias=False),
        nn.BatchNorm2d(16),
        nn.ELU(),
        nn.AvgPool2d((1, 4)),
        nn.Dropout(0.25),
        nn.Conv2d(16, 16, (1, 15), padding=(0, 7), groups=16, bias=False),
        nn.Conv2d(16, 16, 1, bias=False),
        nn.BatchNorm2d(16),
        nn.ELU(),
        nn.AvgPool2d((1, 8)),
        nn.Dropout(0.25),
    ]


def shallow(fields, channels, samples):
    return [
        Apply(lambda x: x[:, None]),
        nn.Conv2d(1, 40, (1, 25)),
        nn.Conv2d(40, 40, (channels, 1), bias=False),
        nn.BatchNorm2d(40),
        Apply(torch.square),
        nn.AvgPool2d((1, 75), (1, 15)),
        Apply(lambda x: x.clamp(min=1e-6).log()),
        nn.Dropout(0.5),
    ]


def _residual_block(inputs, outputs, stride, dilation):
    branch = nn.Sequential(
        nn.Conv1d(inputs, outputs, 5, stride, padding=2, bias=False),
        nn.BatchNorm1d(outputs),
        nn.ReLU(),
        nn.Conv1d(outputs, outputs, 5, padding=2 * dilation, dilation=dilation, bias=False),
        nn.BatchNorm1d(outputs),
    )
    shortcut = nn.Conv1d(inputs, outputs, 1, stride) if stride > 1 else nn.Identity()
    return nn.Sequential(Sum(branch, shortcut), nn.ReLU())


def resnet(fields, channels, samples):
    return [
        nn.Conv1d(channels, 32, 7, padding=3, bias=False),
        nn.BatchNorm1d(32),
        nn.ReLU(),
        nn.MaxPool1d(3, 2, padding=1),
        _residual_block(32, 32, stride=1, dilation=1),
        _residual_block(32, 64, stride=2, dilation=2),
        _residual_block(64, 64, stride=2, dilation=4),
        Apply(lambda x: x.mean(2)),
        nn.Dropout(0.25),
    ]


class _AddPosition(nn.Module):
    def __init__(self, tokens, width):
        super().__init__()
        self.position = nn.Parameter(0.02 * torch.randn(tokens, width))

    def forward(self, x):
        return x + self.position


def _encoder_layer():
    gelu = nn.GELU(approximate="tanh")  # Flax's default
    layer = nn.TransformerEncoderLayer(64, 4, 128, 0.1, gelu, batch_first=True, norm_first=True)
    layer.dropout = nn.Identity()  # the Flax network has no dropout between its two dense layers
    return layer


def transformer(fields, channels, samples):
    return [
        nn.Conv1d(channels, 64, 15, padding=7),
        nn.BatchNorm1d(64),
        nn.ELU(),
        nn.AvgPool1d(5),
        transpose(),
        _AddPosition(samples // 5, 64),
        _encoder_layer(),
        _encoder_layer(),
        nn.LayerNorm(64),
        Apply(lambda x: x.mean(1)),
    ]


def conv_lstm(fields, channels, samples):
    layers = []
    for inputs, outputs in ((channels, 32), (32, 64)):
        layers += [nn.Conv1d(inputs, outputs, 7, padding=3), nn.BatchNorm1d(outputs), nn.ReLU()]
        layers.append(nn.MaxPool1d(2))
    return [*layers, nn.Dropout(0.25), transpose(), Recurrent("lstm", 64, 64), last_step()]


TWINS = {
    "stock_eegnet": eegnet,
    "stock_shallow": shallow,
    "stock_resnet": resnet,
    "stock_transformer": transformer,
    "stock_lstm": conv_lstm,
}
