- name: Build the P4 with the SDE
  ansible.builtin.command:
    argv: "{{ ['flock', '/opt/distcache'] + plan.build.command }}"
    creates: "{{ plan.build.conf }}"
  environment:
    SDE_INSTALL: "{{ preflight_facts.sde }}/install"
  when: plan.build is not none

- name: Place the script that runs the SDE
  ansible.builtin.copy:
    src: switchd
    dest: /opt/distcache/bin/switchd
    mode: "0755"
  when: plan.build is not none

- name: Set up the switch and its agent
  ansible.builtin.import_role: {name: service}
  vars:
    service_part: switch
    service_units: "{{ plan.units | selectattr('role', 'in', ['switch', 'relay', 'agent']) | list }}"
