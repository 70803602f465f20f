"""The posterior of one node: its field, its variance and its errors at left-out positions."""
