#!/usr/bin/env python3
"""The BIDS App's entry point; the same as the `fcsc-bids` command."""

import sys

from fcsc_bids.cli.launch import app

if __name__ == "__main__":
    sys.exit(app())
