"""The files that users write and store, as validated models."""
