"""Where to put meters, and what they cost."""
