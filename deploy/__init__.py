"""Deploys a topology to machines over SSH, changes the deployed cluster, and operates it.

`arrangement` decides what runs where, which gives a `layout`. `planning` reads the machines and compares them
with the file: `running`, `transition`, `replacements`, `drift` and `plan` do its reasoning. `rollout` carries
the plan out, and installs with Ansible through `playbooks`. `operations` does the daily work through `fleet`.
Only `node` runs on the machines themselves.
"""
