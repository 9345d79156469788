"""A scanner's k-space, as slices that are read one at a time.

- ``readers.py`` reads parts of an array.
- ``centring.py`` finds where the zero frequency and the image's origin lie.
- ``channels.py`` tells coils from slices or frames.
- ``axes.py`` finds what each axis of the array counts.
- ``companions.py`` reads coil maps, calibration and noise scans, and masks.
- ``slices.py`` reads Cartesian slices, and ``trajectories.py`` all others.
- ``scan.py`` opens a file with all of these.
- ``coil_model.py`` whitens and compresses the coils, and replaces maps that do not fit.
- ``instrument.py`` calibrates, scores and writes the slices.
"""
