"""Finding white, offset, noise and order from the measurements alone."""
