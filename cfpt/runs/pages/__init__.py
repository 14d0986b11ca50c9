"""What tables and figures are drawn on, and how they look."""
