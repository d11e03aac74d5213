"""The programs that run on a deployment's machines beside the daemons."""
