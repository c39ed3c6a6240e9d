"""The penalty step, and the drivers that repeat it. They do not know why ρ is what it is."""
