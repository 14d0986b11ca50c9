"""Hidden states that change over time, of which readings, actions and endings are evidence."""
