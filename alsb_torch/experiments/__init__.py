"""The Set11 protocol, and the paper's tables and figures."""
