"""A radial feeder cut at its PMUs into subsystems that are estimated apart."""
