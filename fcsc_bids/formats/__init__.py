"""Readers and writers of single files. Every fault names its file."""
