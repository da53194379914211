"""Runs a kernel over many independent rows: in tiles, on all cores and on all devices."""
