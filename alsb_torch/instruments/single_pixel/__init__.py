"""From the named arrays of another program's file to an operator and its y.

What is clear is inferred, and noted with the flag that overrides it. What stays ambiguous is
refused with the flag that settles it. ``reading.py`` chooses between two ways:

``blocks.py``: y was measured block by block through a matrix Φ. One block may be the whole picture.

1. ``selection.py`` picks the variables that are y and Φ.
2. ``axes.py`` lists what the axes of each may mean, and ``series.py`` whether one counts colours or
   frames.
3. ``arrangements.py`` lists the ways in which those axes make a picture.
4. ``pairs.py`` merges the readings of masks and their complements, if y holds such pairs.
5. ``ranking.py`` finds the arrangements that give the most natural picture.
6. ``explanations.py`` says what was chosen, or why nothing fits.
7. ``phi.py`` makes the operator.

``whole_image.py``: the flags name an operator without a matrix, which ``operators.py`` makes.

- ``lists.py`` finds the channels, frames and pairs in Hadamard or scrambled readings.
- ``walsh_table.py`` reads Hadamard readings that fill a table, and ``ordering.py`` chooses or
  checks the ordering of either.
- ``fringes.py`` turns the readings of cosine fringes into Fourier coefficients.
- ``scans.py`` reads a scan that skips pixels, which also shows without any flag.

``missing.py`` stands in for readings that are NaN while all that is inferred. ``run_findings.py``
words the faults of a run, and ``patterns.py`` writes Hadamard patterns for a projector.
"""
