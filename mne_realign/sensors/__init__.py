"""The grad/tra sensor model, and its adapters."""
