"""Densities of two variables: their coordinates, lattice, surface, queries and pictures."""
