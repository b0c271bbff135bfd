"""What the readings cannot see, and which readings, statuses and taps are wrong."""
