"""Rooms simulated with image sources."""
