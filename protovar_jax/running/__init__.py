"""Chains on a device, for fits and backtests alike. It knows no pandas."""
