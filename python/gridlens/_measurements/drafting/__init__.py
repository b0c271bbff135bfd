"""A first meter map, guessed from an export and a network."""
