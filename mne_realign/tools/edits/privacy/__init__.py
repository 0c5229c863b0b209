"""Find and remove what identifies a person or a site."""
