"""Laplacians, their factorisation, eigenpairs and resistances."""
