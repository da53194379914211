"""Replicates, bands and intervals."""
