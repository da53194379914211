"""From what users have to checked numbers, and from those to counts."""
