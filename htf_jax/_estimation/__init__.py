"""From counts to a density: the path, the rules that choose along it, and `fit`."""
