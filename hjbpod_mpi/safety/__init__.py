"""Many closed loops: to find where a controller fails, to mend that, and to bound how often it still does."""
