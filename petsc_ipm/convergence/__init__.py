"""Whether x solves K x = b and, if not, the likely cause."""
