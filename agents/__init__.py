"""The agent: it sets a switch up and keeps the hottest keys of its partition in it.

A P4 control with tables or registers has the module of the same name here, and only that module
spells their names.
"""
