"""Snapshot video: a camera's files, its exposure, and clips."""
