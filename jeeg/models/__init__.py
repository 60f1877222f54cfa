"""Flax modules that map (trial, channel, sample) signals to (trial, class) logits."""
