"""Forecasts of the PV, which size each move. They run in another process."""
