"""Races between variants of the sampler."""
