- name: Write the topology
  distcache_files:
    entries: [{path: /etc/distcache/topology.json, mode: "0644", content: "{{ plans.topology }}"}]

- name: Set up the controller and its etcd
  ansible.builtin.import_role: {name: service}
  vars:
    service_part: controller
    service_units: "{{ plan.units | selectattr('role', 'in', ['etcd', 'controller']) | list }}"
