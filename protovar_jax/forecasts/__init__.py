"""Forecasts, and what they must be told about the future."""
