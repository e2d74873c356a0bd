"""Minima, grids and nodes over the parameter space, as functions of a process."""
