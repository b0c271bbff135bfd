"""Following a feeder through time, with limits in place of the meters that it lacks."""
