"""The release's number. The package's metadata and the CMake package read it from here."""

__version__ = "0.1.0"
