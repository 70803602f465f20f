"""The direction of sound at a listener: Ambisonics, and two ears."""
