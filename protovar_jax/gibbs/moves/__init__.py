"""Exact moves that speed up mixing, one to a module. None of them changes the posterior."""
