"""What other hospitals' patients say about the target's. docs/clinic/borrowing.md explains it."""
