"""Forecasts, scenarios, identification and responses."""
