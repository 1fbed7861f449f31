"""Tables and plots that put methods side by side."""
