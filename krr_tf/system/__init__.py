"""Plumbing: the limits of the machine, the backend of Keras, and half precision."""
