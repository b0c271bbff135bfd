"""Taps and capacitor steps as unknowns of the estimate."""
