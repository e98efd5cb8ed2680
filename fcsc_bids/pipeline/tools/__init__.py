"""One method on plain files: read, compute, write."""
