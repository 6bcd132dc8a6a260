"""Max-min optimisation over constant-norm sets. Nothing here knows of radar."""
