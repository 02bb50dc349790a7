"""Outlier rejection, which learns the noise as it goes. docs/methods.md explains it."""
