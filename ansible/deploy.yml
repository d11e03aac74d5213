# Deploys, upgrades or grows a cluster. `distcache inventory FILE` prints the inventory, and how to run this with it.
- name: Check every machine
  hosts: distcache
  gather_facts: false
  become: true
  any_errors_fatal: true
  roles: [preflight]

- name: Plan
  hosts: distcache
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Compare the file with the cluster, gather the wheels and make the certificates
      ansible.builtin.command:
        argv: ["{{ ansible_playbook_python }}", -m, distcache.deploy.standalone, "{{ distcache_file }}"]
        stdin: >-
          {{ {'dry': ansible_check_mode,
              'surveys': dict(ansible_play_hosts | zip(ansible_play_hosts | map('extract', hostvars, 'preflight_survey'))),
              'facts': dict(ansible_play_hosts | zip(ansible_play_hosts | map('extract', hostvars, 'preflight_facts')))}
             | to_json }}
      delegate_to: localhost
      run_once: true  # noqa: run-once[task]
      check_mode: false
      changed_when: false
      register: prepared
    - name: Keep the plans
      ansible.builtin.set_fact:
        plans: "{{ prepared.stdout | from_json }}"

- name: Install
  ansible.builtin.import_playbook: install.yml

- name: Start
  hosts: distcache
  gather_facts: false
  become: true
  any_errors_fatal: true
  vars:
    plan: "{{ plans.machines[inventory_hostname] }}"
  tasks:
    - name: Write the topology, the ports, the peers and the record
      distcache_files:
        entries: "{{ plan.live_files + [plans.record] }}"
    - name: Start what is not running
      ansible.builtin.command:
        argv: "{{ ['/opt/distcache/bin/service', 'converge'] + plan.units | map(attribute='name') | list }}"
      register: converged
      changed_when: converged.stdout is search('^(started|removed) ', multiline=true)

- name: Roll the changes through the cluster
  hosts: controllers[0]
  gather_facts: false
  become: true
  tasks:
    - name: Let every controller lead
      ansible.builtin.command: /opt/distcache/bin/step candidates
      when: groups.controllers | length > 1
      changed_when: false
    - name: Restart what has changed, a node at a time
      ansible.builtin.include_tasks: tasks/restart.yml
      vars:
        stale: "{{ step.services | select('in', hostvars[step.machine].converged.stdout_lines | default([])) | list }}"
      when: stale | length > 0
      loop: "{{ plans.order }}"
      loop_control: {loop_var: step, label: "{{ step.node }}"}
    - name: Wait until the cluster is healthy
      ansible.builtin.command: /opt/distcache/bin/step settle
      changed_when: false

- name: Finish
  hosts: distcache
  gather_facts: false
  become: true
  any_errors_fatal: true
  tasks:
    - name: Read a hot key from a switch
      ansible.builtin.command: /opt/distcache/bin/step smoke
      when: "'clients' in group_names"
      changed_when: false
    - name: Delete earlier releases
      ansible.builtin.command:
        argv: "{{ ['/opt/distcache/bin/install', 'prune'] + plans.machines[inventory_hostname].keep }}"
      register: pruned
      changed_when: pruned.stdout | length > 0
