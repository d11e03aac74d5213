# Installs the software and the units, and starts nothing. Each machine needs `plans` and `preflight_facts`.
- name: Install
  hosts: distcache
  gather_facts: false
  become: true
  any_errors_fatal: true
  vars:
    plan: "{{ plans.machines[inventory_hostname] }}"
  roles:
    - software
    - {role: switch, when: "'switches' in group_names"}
    - {role: server, when: "'servers' in group_names"}
    - {role: client, when: "'clients' in group_names"}
    - {role: controller, when: "'controllers' in group_names"}
