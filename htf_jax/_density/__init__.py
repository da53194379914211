"""The fitted distribution and its file format."""
