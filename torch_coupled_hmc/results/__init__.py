"""What users read and keep: summaries, plots, files."""
