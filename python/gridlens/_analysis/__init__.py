"""What is worked out from readings and estimates: observability, faults, stability and plans."""
