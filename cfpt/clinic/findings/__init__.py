"""What the report says of a judged policy. `schema` has the types, and the rest fill them."""
