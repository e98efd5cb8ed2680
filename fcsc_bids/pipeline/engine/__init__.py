"""Running steps: skipping, writing whole or not at all, progress, and workers."""
