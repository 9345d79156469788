"""A scanner's k-space, as slices that are read and solved one at a time.

- ``centring.py`` finds where the zero frequency and the image's origin lie.
- ``axes.py`` finds what each axis of the array counts.
- ``slices.py`` reads the slices, with their coil maps and any mask.
- ``scan.py`` gives each slice its operator.
- ``instrument.py`` calibrates, scores and writes them.
"""
