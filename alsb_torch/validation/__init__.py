"""How good a recovery is, with no true image: by readings that it has not seen.

``scoring.py`` scores any method so. ``error.py`` estimates how large a picture's error is, and
``error_map.py`` where it lies.
"""
