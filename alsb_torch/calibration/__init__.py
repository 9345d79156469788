"""Finding a run's faults, offset, white, noise and order from the measurements alone.

``detector.survey`` is the way in. ``model.py`` holds the Gaussian model of the readings, with which
``runs/`` finds their faults. ``masks.py`` takes the offset, a rough picture and the noise from that
model, and ``whole_image.py`` finds them for operators that have no matrix. ``holdout.py`` scores
an estimate on readings that it has not seen, and ``trials.py`` tries settings by that.
"""
