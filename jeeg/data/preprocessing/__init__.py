"""From a recording to trials: channels, events, filters, cutting, scaling."""
