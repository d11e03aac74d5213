- name: Write the topology
  ansible.builtin.copy:
    content: "{{ plans.topology | to_nice_json }}\n"
    dest: /etc/distcache/topology.json
    mode: "0644"

- name: Set up the controller and its etcd
  ansible.builtin.import_role: {name: service}
  vars:
    service_units: "{{ plan.units | selectattr('role', 'in', ['etcd', 'controller']) | list }}"
