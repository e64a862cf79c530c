"""The ``protovar`` command. It imports JAX only once it has work to do."""

from protovar_jax.cli.commands import app

__all__ = ["app"]
