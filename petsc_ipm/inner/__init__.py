"""The approximation to (A + λP)⁻¹. It knows nothing of the outer iteration."""
