"""The links between recorded and latent values: one module for each kind of series."""

KINDS = ("binary", "censored", "count", "ordinal", "exogenous")
"""Those that a series can be declared to be, each an argument of ``Model``."""
