"""The iterations, their starts, and the data term that they share."""
