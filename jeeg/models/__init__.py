"""Flax modules that map (trial, channel, sample) signals to (trial, class) logits.

Each family of networks has a file, and `jeeg.learners.registry` gives the networks their names. They share:

- `layers`: `Conv`, `Dense`, `Dropout` and the norms, with PyTorch's defaults;
- `stems`: the first layers, which filter the signals in time and space;
- `fused`: a convolution, norm, activation and pooling that are computed together;
- `blocks`, `encoder` and `graphs`: convolutional and recurrent blocks, transformers, graph convolutions.

After the stem, arrays are (trial, time, feature). "Taps" is the length of a kernel, in time steps. A
network's fields are its `model.*` config keys, except `n_classes`, `sfreq` and `positions`, which jeeg
fills in from the data.

Flax names a layer by its class and the order of creation (`Dense_0`, `Dense_1`), and derives the layer's
random numbers from that name. So renaming a layer's class, or creating layers in another order, changes the
results and makes stored checkpoints unreadable.
"""
