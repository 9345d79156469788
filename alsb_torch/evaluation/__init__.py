"""Running methods on known images, and reporting their scores.

``methods`` runs ALSB or a baseline by name. On it are built ``evaluation`` (the command
``evaluate``), ``reproduction`` and ``report`` (the command ``reproduce``), and ``timing`` (the
benchmarks). The other modules serve these.
"""
