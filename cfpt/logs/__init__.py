"""The log reader: a user's file in, episodes out."""
