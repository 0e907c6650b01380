"""The plugin system: the hooks that plugins implement, how plugins are found, and their checks."""
