"""Files in and out: model files, data tables and saved results."""
