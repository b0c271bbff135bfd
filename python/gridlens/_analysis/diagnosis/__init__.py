"""Bad-data detection, and identification of wrong readings, switch statuses and taps."""
