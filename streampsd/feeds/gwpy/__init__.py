"""The feed that polls an archive of detector data through gwpy."""
