"""The format of a pickled result, and the new analysis that its statistics need."""
