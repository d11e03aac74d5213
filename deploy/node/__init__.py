"""What runs on a deployment's machines beside the daemons."""
