"""K, its split and scaling, M, and how to assemble A + λP. Nothing here solves."""
