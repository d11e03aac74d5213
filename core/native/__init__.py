"""What all C that is compiled at run time shares: the build with its cache, and two headers."""
