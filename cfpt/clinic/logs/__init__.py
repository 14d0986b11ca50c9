"""The log reader: a user's file in, episodes out.

`reading` runs the stages. Each folder imports only from those before it: cells, columns, files,
layouts, rows, features, outcomes, episodes, joining.
"""
