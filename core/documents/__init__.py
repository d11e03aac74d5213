"""What the YAML files that users write share: a reader, types of fields, errors by line, and a schema."""
