"""The paper's US data: the sets that come with the package, and the publishers' own files."""

from protovar_jax.datasets.downloading import download
from protovar_jax.datasets.paper_sets import paper, us_calendar, us_macro, us_measures

__all__ = ["download", "paper", "us_calendar", "us_macro", "us_measures"]
