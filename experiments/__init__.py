"""One module per table or figure: saved results in, pictures out. Each has `draw(part, page)`."""
