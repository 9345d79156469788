"""File formats. Each module turns bytes into arrays, and infers nothing about what they mean.

``detection`` tells which format a file of arrays has, and ``variables`` defines what the readers of
those formats return. ``pillow`` and ``tiff`` read image files, and ``stacks`` all of their pages.
"""
