"""K with its split, its scaling and M. Nothing here knows how it is solved."""
