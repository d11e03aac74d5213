"""What runs on a deployment's machines beside the daemons, and drills and experiments on them."""
