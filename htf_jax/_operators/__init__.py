"""The Poisson loss, differences and the linear solve. Nothing here knows a solver."""
