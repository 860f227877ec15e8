"""A finished fit, and its account of itself as a summary, a column, charts and a report."""
