"""Containers, labels and dates as checked arrays. Nothing else knows pandas or xarray."""
