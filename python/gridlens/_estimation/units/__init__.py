"""Finding that readings are in the wrong unit, or have the wrong sign."""
