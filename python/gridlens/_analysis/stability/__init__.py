"""Voltage stability at a solved state: its modes, and how much more load it can carry."""
