- name: Set up the controller and its etcd
  ansible.builtin.import_role: {name: service}
  vars:
    service_part: controller
    service_units: "{{ plan.units | selectattr('role', 'in', ['etcd', 'controller']) | list }}"
