"""Long studies of how well methods search. Each adds its rows to docs/results/."""
