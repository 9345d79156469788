"""A scanner's k-space in a file, as slices that are read one at a time.

- ``centring.py`` finds where the zero frequency and the image's origin lie.
- ``axes.py`` finds what each axis of the array counts.
- ``slices.py`` reads the slices, with their coil maps and any mask.
- ``output.py`` writes the complex results.
"""
