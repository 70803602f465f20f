"""Checks of measurements, spectra of responses, and convolution."""
