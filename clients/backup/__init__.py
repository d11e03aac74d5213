"""Saves the keys of a cluster in a folder, and restores them. docs/backup.md has the format.

- saving.py takes a backup through the servers, and reading.py turns their keys into records.
- restoring.py writes records to a cluster, with the parts of `clients/copying/`.
- records.py and manifest.py are the two formats, and folder.py writes and checks the files.

Saving and restoring touch no file, since for a deployment they run on another machine than the folder's.
"""
