"""Pictures from instruments."""
