"""What a problem, a loss, a model and a solution are, whatever the family."""
