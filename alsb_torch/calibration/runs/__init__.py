"""The faults of a run, whose readings were taken one after another.

A ``FaultModel`` assumes some faults, and ``evidence.py`` scores how well the readings then predict
each other. ``search.py`` finds the best one, with ``lag.py``, ``bad_readings.py`` and ``lamp.py``.
Structured patterns hardly predict each other, so for them ``back_projection.py`` must agree.
"""
