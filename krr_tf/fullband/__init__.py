"""The band above the limit: paths that stand clear, and the rest drawn with its measured energy."""
