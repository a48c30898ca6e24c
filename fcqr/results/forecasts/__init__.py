"""Fits at several horizons, their forecasts, and backtests."""
