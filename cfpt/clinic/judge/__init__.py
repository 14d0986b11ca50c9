"""Whether a log shows that a policy beats current practice: the checks, and the verdict."""
