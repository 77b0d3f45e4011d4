"""What is asked of a solution, written once for every model."""
