"""Run a user's network with the fast operations of `jeeg.ops`, by rewriting its jaxpr."""

from jeeg.ops.rewrite.interpreter import calls_xla_conv, rewritten, slow_operations

__all__ = ["calls_xla_conv", "rewritten", "slow_operations"]
