"""What a change would do to a solved state: a power flow from it, and its sensitivities."""
