"""Seeded estimates on the thin metering that utilities have, with truth from PYPOWER and OpenDSS.

`grids` and `feeders` make the problems, and import no gridlens. Published counts rest on them, so
the table that a case, plan and seed give does not change.
"""
