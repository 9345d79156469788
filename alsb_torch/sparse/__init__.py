"""Sparse coding and dictionary learning. Signals and atoms are rows."""
