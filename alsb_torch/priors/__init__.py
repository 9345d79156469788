"""Image priors. Each maps ``(batch, H, W)`` images in [0, 1] and a noise level to cleaner ones."""
