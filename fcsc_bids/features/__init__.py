"""One folder for each feature: its steps, its figures, its tools and its API functions."""
