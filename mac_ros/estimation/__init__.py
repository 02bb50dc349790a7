"""Poses from measurements, by least squares in NumPy, under a model of the noise."""
