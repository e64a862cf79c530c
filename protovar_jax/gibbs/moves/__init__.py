"""Exact moves that speed up mixing, and what they learn in warm-up. None changes the posterior."""
