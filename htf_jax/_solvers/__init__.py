"""The solvers: a file per method, one driver, batching and the derivative."""
