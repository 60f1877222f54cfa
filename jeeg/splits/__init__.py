"""Which trials train, validate and test each run. Nothing outside this package draws a split."""
