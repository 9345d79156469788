"""The contract that the solvers rely on, and one file an operator."""
