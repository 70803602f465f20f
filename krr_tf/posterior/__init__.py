"""The posterior of a batch of subbands: its field, its variance and its left-out errors."""
