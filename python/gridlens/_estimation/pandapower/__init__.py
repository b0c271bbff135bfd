"""An estimate on a pandapower network, with its options and its result tables."""
