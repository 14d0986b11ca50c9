"""The clinical tools: from a hospital's own tables to a judged policy and its report.

They build on the experiment framework, which reaches them only through `cfpt.names`.
"""
