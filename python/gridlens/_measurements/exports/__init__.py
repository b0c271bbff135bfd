"""Historian and smart-meter exports, from their files to one table of snapshots."""
