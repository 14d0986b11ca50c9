"""What other hospitals' patients say about the target's. docs/borrowing.md explains the method."""
