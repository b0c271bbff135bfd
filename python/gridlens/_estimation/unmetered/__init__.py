"""Limits for loads and generators that have no meter, from their ratings and the readings."""
