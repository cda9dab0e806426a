"""The compiled hot loops. They take arrays and scalars, check nothing and never communicate.

Module <name> is built from cython/<subject>/<name>.pyx, whose header explains the algorithm. The
stub <name>.pyi in this package documents its functions.
"""
