"""Speed and memory, as ratios to a peer that is timed in the same run."""
