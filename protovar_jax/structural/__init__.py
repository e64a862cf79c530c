"""Identification, responses and decompositions."""
