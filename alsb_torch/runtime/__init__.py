"""Devices, memory, precision, threads and autograd: what all numerical code stands on."""
