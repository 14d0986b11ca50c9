"""One log's episodes."""
