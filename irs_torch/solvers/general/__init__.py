"""Saved objects name these modules as the home of `Optimum` and the kinds of variable."""
