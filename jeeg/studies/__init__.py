"""Many configs at once: comparisons and searches."""
