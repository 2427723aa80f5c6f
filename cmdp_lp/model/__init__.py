"""What a problem is: states, actions, a criterion, an objective and limits."""
