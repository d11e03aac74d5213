"""Every workload generator, trace reader and value checker."""
