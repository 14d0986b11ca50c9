"""What a log can say of a policy: its value, checks of the assumptions, and a verdict."""
