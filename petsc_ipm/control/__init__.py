"""What outlives a solve: which preconditioner to use, when to rebuild it, and what to try after trouble."""
