"""One subject: a module for each step, and `subject.py` for their order."""
