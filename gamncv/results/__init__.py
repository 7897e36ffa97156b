"""The fitted model: predictions, summaries and plots."""
