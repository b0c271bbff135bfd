"""Corrects a network's records and its meters from a series of readings."""
