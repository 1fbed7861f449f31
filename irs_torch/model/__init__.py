"""What is solved: problems, their channels, solutions and rates."""
