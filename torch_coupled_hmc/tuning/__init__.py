"""The pilot: from a potential to frozen settings."""
