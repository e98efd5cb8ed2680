"""Opening what earlier releases stored: step records, superseded files and ROI models."""
