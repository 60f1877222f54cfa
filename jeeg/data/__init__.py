"""Readers, preprocessing, merging and splits: from a source to `Trials` and index arrays."""
