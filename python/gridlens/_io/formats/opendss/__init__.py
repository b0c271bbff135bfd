"""OpenDSS scripts, read by the OpenDSS engine itself."""

from gridlens._io.formats.opendss.reader import read_opendss

__all__ = ["read_opendss"]
