- name: "Drain it if it is a spine: {{ step.node }}"
  ansible.builtin.command:
    argv: [/opt/distcache/bin/step, before, "{{ step.node }}"]
  when: step.spine
  changed_when: true

- name: "Restart {{ stale | join(', ') }}"
  ansible.builtin.command:
    argv: "{{ ['/opt/distcache/bin/service', 'restart'] + stale }}"
  delegate_to: "{{ step.machine }}"
  vars:
    ansible_python_interpreter: "{{ hostvars[step.machine].preflight_facts.python }}"
  changed_when: true

- name: "Wait until it serves again: {{ step.node }}"
  ansible.builtin.command:
    argv: [/opt/distcache/bin/step, after, "{{ step.node }}"]
  changed_when: false
