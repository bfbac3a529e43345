"""The `analyze` command's run: files to a store."""
