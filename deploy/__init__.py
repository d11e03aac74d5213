"""Deploys a topology to machines over SSH, and operates the deployed cluster.

`layout` decides what runs where, `prepare` makes each machine's plan, and `playbooks` applies the plans with
Ansible. `operations` does the daily work through `fleet`. Only `node` runs on the machines themselves.
"""
