"""Meters behind service transformers that the network leaves out."""
