"""Circuits and solved states as pickles store them."""
