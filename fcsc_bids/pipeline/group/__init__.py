"""The group level, which reads derivatives only: a module for each step, and `study.py`."""
