"""The parts of a pickled result, which the pickles of other objects share."""
