"""One self-contained HTML page that says how far a model can be trusted."""
