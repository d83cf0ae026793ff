"""Forecasts of events, and their scores."""
