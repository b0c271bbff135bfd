"""Diagnosing a table with many times: a few full searches, and what they find tried on the rest."""
