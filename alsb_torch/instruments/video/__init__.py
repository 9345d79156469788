"""Files of snapshot video: ``shots.py`` reads a camera's, and ``clips.py`` those of frames."""
