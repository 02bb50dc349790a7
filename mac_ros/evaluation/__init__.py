"""Replays, metrics, plots and simulated worlds."""
