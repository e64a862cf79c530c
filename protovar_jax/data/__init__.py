"""Readers, transforms and ready-made data sets."""
