"""From a wide table or a table of events to a row per step."""
