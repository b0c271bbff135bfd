"""The program that drives the engine, in a process of its own whose folder is scratch space.

It is run as a top-level package and imports neither gridlens nor NumPy, so that it starts quickly.
"""
