"""Running methods on known images, and reporting their scores and their times."""
