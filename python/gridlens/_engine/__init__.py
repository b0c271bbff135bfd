"""A circuit and its readings as a problem for the C++ core. No other package imports the core."""
