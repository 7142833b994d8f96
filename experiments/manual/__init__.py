"""Tools for the manual: running its examples, and the hooks with which MkDocs builds it."""
