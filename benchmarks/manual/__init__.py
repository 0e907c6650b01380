"""Makes the tables and the pictures of the manual, from the rows in docs/results/."""
