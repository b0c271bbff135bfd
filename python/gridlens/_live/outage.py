"""The one error that a stage waits out."""

from gridlens._errors import GridlensError


class Outage(GridlensError):
    """The broker or the database cannot be used now. Close the connection and open another."""
