"""What each episode earned, and how it ended."""
