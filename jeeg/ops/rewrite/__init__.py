"""Run a user's network with fast implementations on a CPU, by rewriting its jaxpr.

Working on JAX's primitives serves Linen, NNX and plain `lax` alike.

- `graph` flattens a jaxpr into nodes, and `patterns` collapses functions such as the softmax into one node.
- `interpreter` evaluates the nodes. Its table `RULES` gives each primitive's rules.
- `convolution`, `pooling`, `feature_map`, `attention`, `recurrence` and `control_flow` hold the rules.
- A rule may return a lazy array, such as a `feature_map.FeatureMap`, which a later rule computes together
  with its own operation.
- `diagnosis` names what is left slow.
"""

from jeeg.ops.rewrite.diagnosis import calls_xla_conv, slow_operations
from jeeg.ops.rewrite.interpreter import rewritten

__all__ = ["calls_xla_conv", "rewritten", "slow_operations"]
