"""The participant and group steps: read, compute, write, resume."""
