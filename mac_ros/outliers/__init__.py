"""Outlier rejection, which learns the noise as it goes. docs/outliers.md explains it in a page."""
