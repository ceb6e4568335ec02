"""Any controller -> baselines, checks and warnings."""
