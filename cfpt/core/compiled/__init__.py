"""What makes JAX code fast: compiling, batching, padding and cheap reads. No statistics."""
